import type { DropReason } from '../../base/drops.ts';
import type { Timeline } from '../../base/timeline.ts';
import { Block, parseIp } from '../cidr.ts';
import type { TransportDescription } from '../description.ts';
import type { DestinationPolicy } from '../destinations.ts';
import { DROP } from '../drops.ts';
import { Address } from '../udp/address.ts';
import type { Path } from './path.ts';
import { Places, type Source } from './places.ts';

/** How long a silent sender keeps its place: short, so that a restarted one gets in. */
const RTP_HOLD_MS = 2000;
/** Reports are seconds apart, so their sender is given five intervals (RFC 3550 §6.3.5). */
const RTCP_HOLD_MS = 25_000;

/** A steady sender's place is renewed this often, and not by each packet. */
const NOTE_INTERVAL_MS = 100;

export interface Signalled {
  readonly rtp: Address;
  readonly rtcp: Address;
}

export function signalledOf({ remote, rtcpMux }: TransportDescription): Signalled | undefined {
  if (!remote) return undefined;
  const rtp = Address.parse(remote.address, remote.port);
  return { rtp, rtcp: rtcpMux ? rtp : Address.parse(remote.rtcpAddress, remote.rtcpPort) };
}

/** The path of a link without ICE. docs/networking.md states the policy; RFC 7362 §5 has the threats. */
export class Latching implements Path {
  rtp: Address | undefined;
  rtcp: Address | undefined;

  private mode: TransportDescription['latch'] = 'none';
  private muxed = false;
  private from: Block | undefined;
  /** The last address signalled. It outlasts a hold, which must not open the leg to strangers. */
  private signalled: Signalled | undefined;
  /** Whether signalling has withdrawn that address. */
  private held = false;
  /** The only host that may latch; undefined while any may. */
  private host: Address | undefined;
  /** Until when more media from the signalled address is no news. */
  private notedUntil = Number.NEGATIVE_INFINITY;
  private media = new Places();
  private reports = new Places();
  /** Under `nat`, the latched sources that are sent to. */
  private rtpTarget: Source | undefined;
  private rtcpTarget: Source | undefined;

  constructor(
    private readonly timeline: Timeline,
    private readonly policy: DestinationPolicy,
    private readonly onMoved: () => void,
  ) {}

  update(description: TransportDescription): void {
    const mode = description.port === 'shared' ? 'none' : description.latch;
    const signalled = signalledOf(description);
    const moved = signalled && !this.signalled?.rtp.equals(signalled.rtp);
    this.held = !signalled && this.signalled !== undefined;
    this.signalled = signalled ?? this.signalled;
    if (moved || mode !== this.mode || description.latchFrom !== this.from?.text) {
      this.mode = mode;
      this.from = description.latchFrom === undefined ? undefined : new Block(description.latchFrom);
      this.host = mode === 'nat' ? undefined : this.signalled?.rtp;
      this.media = new Places();
      this.reports = new Places();
      this.rtpTarget = this.rtcpTarget = undefined;
    }
    this.muxed = description.rtcpMux;
    this.notedUntil = this.timeline.now;
    this.media.capacity = this.reports.capacity = Math.max(1, description.sources);
    this.media.trim(this.timeline.now - RTP_HOLD_MS);
    this.reports.trim(this.reportCutoff());
    this.aim();
  }

  screen(source: Address, isRtcp: boolean): DropReason | undefined {
    if (this.isSignalled(source)) return undefined;
    const places = isRtcp ? this.reports : this.media;
    if (places.find(source)) return undefined;
    if (this.mode === 'none' || !this.mayLatch(source, isRtcp)) return DROP['unknown-source'];
    if (places.vacancies(this.cutoff(isRtcp)) <= 0) return DROP['unknown-source'];
    return this.mode === 'nat' ? this.screenTarget(source) : undefined;
  }

  heard(address: Address, isRtcp: boolean): void {
    const places = isRtcp ? this.reports : this.media;
    const { now } = this.timeline;
    if (this.isSignalled(address)) {
      if (!isRtcp && now < this.notedUntil) return;
      this.heardSignalled(address, isRtcp, now);
      if (!isRtcp) this.notedUntil = now + NOTE_INTERVAL_MS;
    } else {
      const source = places.find(address) ?? places.latch(address, now, this.cutoff(isRtcp));
      source.heard = now;
      this.notedUntil = now;
      this.host ??= source.address;
      if (this.mode === 'nat') this.follow(source, isRtcp);
    }
    places.heard = now;
  }

  sources(): Address[] {
    const signalled = this.signalled ? [this.signalled.rtp, this.signalled.rtcp] : [];
    return [...signalled, ...[...this.media.latched, ...this.reports.latched].map(({ address }) => address)];
  }

  learned(): ReturnType<Path['learned']> {
    return { rtp: this.rtpTarget?.address, rtcp: this.rtcpTarget?.address };
  }

  resume(address: Address, isRtcp: boolean): void {
    if (this.mode === 'nat' && !this.screen(address, isRtcp)) this.heard(address, isRtcp);
  }

  close(): void {
    this.rtp = this.rtcp = undefined;
  }

  private isSignalled(source: Address): boolean {
    const { signalled } = this;
    return signalled !== undefined && (source.equals(signalled.rtp) || source.equals(signalled.rtcp));
  }

  private mayLatch(source: Address, isRtcp: boolean): boolean {
    if (!this.host || source.sameHost(this.host)) return true;
    return isRtcp && this.mode === 'port' && this.signalled?.rtcp.sameHost(source) === true;
  }

  /** A source that latches under `nat` is sent media, so it must be fit to be a destination. */
  private screenTarget(source: Address): DropReason | undefined {
    const text = source.ip;
    const ip = parseIp(text);
    if (this.from && !(ip && this.from.contains(ip))) return DROP['unknown-source'];
    return this.policy.permits(text, source.port) ? undefined : DROP['forbidden-source'];
  }

  private cutoff(isRtcp: boolean): number {
    return isRtcp ? this.reportCutoff() : this.timeline.now - RTP_HOLD_MS;
  }

  /** A sender's place for RTCP goes with its place for RTP: when that falls silent, or to a newcomer. */
  private reportCutoff(): number {
    const { now } = this.timeline;
    // A listener that is sent the media has no place for RTP, so other senders say nothing about it.
    if (this.muxed && this.rtcpTarget && !this.rtpTarget) return now - RTCP_HOLD_MS;
    const { heard, latchedAt } = this.media;
    const stopped = heard <= now - RTP_HOLD_MS && heard > now - RTCP_HOLD_MS;
    return stopped ? now - RTP_HOLD_MS : Math.max(now - RTCP_HOLD_MS, latchedAt - RTP_HOLD_MS);
  }

  private heardSignalled(address: Address, isRtcp: boolean, now: number): void {
    if (this.mode === 'nat') this.returnHome(address);
    if (!isRtcp) {
      this.media.signalledHeard = Math.max(this.media.signalledHeard, now);
      if (this.media.latched.length > 0) this.media.trim(now - RTP_HOLD_MS);
    }
    // Under rtcp-mux its reports will come from the same port, so that place is taken before the first.
    if (isRtcp || this.muxed) {
      this.reports.signalledHeard = Math.max(this.reports.signalledHeard, now);
      if (this.reports.latched.length > 0) this.reports.trim(this.reportCutoff());
    }
  }

  /** The signalled address spoke, so no NAT hides it, and whoever latched from elsewhere was a stranger. */
  private returnHome(address: Address): void {
    if (!this.host?.sameHost(address)) {
      this.host = address.clone();
      this.media.latched = [];
      this.reports.latched = [];
    }
    const isRtpPort = this.signalled?.rtp.equals(address);
    const rtpTarget = isRtpPort || !this.rtpTarget?.address.sameHost(address) ? undefined : this.rtpTarget;
    const rtcpTarget = isRtpPort && this.rtcpTarget?.address.sameHost(address) ? this.rtcpTarget : undefined;
    this.retarget(rtpTarget, rtcpTarget);
  }

  /** Sends to `source` from now on, unless the present destination is alive. */
  private follow(source: Source, isRtcp: boolean): void {
    const { rtpTarget, rtcpTarget, timeline } = this;
    if (source === (isRtcp ? rtcpTarget : rtpTarget)) return;
    const places = isRtcp ? this.reports : this.media;
    const cutoff = this.cutoff(isRtcp);
    const target = isRtcp ? rtcpTarget : rtpTarget;
    if (places.signalledHeard > cutoff || (target && target.heard > cutoff)) return;
    if (isRtcp) {
      // With rtcp-mux there is one destination. Reports move it only while no media holds it.
      const holdsMedia = !this.muxed || this.media.heard > timeline.now - RTCP_HOLD_MS;
      this.retarget(holdsMedia ? rtpTarget : undefined, source);
    } else if (!this.isListeningElsewhere(source)) {
      this.retarget(source, rtcpTarget);
    }
  }

  /** Whether a receive-only endpoint, known by its reports alone, has been getting the media for a while. */
  private isListeningElsewhere(source: Source): boolean {
    const listener = this.muxed && !this.rtpTarget ? this.rtcpTarget : undefined;
    if (!listener || listener.address.equals(source.address)) return false;
    return listener.since < source.since - RTP_HOLD_MS && listener.heard > this.timeline.now - RTCP_HOLD_MS;
  }

  private retarget(rtpTarget: Source | undefined, rtcpTarget: Source | undefined): void {
    if (rtpTarget === this.rtpTarget && rtcpTarget === this.rtcpTarget) return;
    this.rtpTarget = rtpTarget;
    this.rtcpTarget = rtcpTarget;
    this.aim();
    this.onMoved();
  }

  private aim(): void {
    const rtpTarget = this.rtpTarget ?? (this.muxed ? this.rtcpTarget : undefined);
    this.rtp = this.held ? undefined : (rtpTarget?.address ?? this.signalled?.rtp);
    if (this.muxed || this.held) this.rtcp = this.rtp;
    else this.rtcp = this.rtcpTarget?.address ?? this.signalled?.rtcp;
  }
}
