import type { DropReason } from '../../base/drops.ts';
import type { Timeline } from '../../base/timeline.ts';
import { Block, parseIp } from '../cidr.ts';
import type { TransportDescription } from '../description.ts';
import type { DestinationPolicy } from '../destinations.ts';
import { DROP } from '../drops.ts';
import { Address } from '../udp/address.ts';
import type { Path } from './path.ts';
import { PreviousPeer } from './previous-peer.ts';
import { type LatchedSource, SourceSlots } from './source-slots.ts';

/** How long a silent RTP source keeps its slot. It is short, so that a restarted sender gets in. */
const RTP_HOLD_MS = 2000;
/** How long a silent RTCP source keeps its slot: five report intervals (RFC 3550 §6.3.5). */
const RTCP_HOLD_MS = 25_000;

/** The addresses in the peer's SDP. */
export interface Signalled {
  readonly rtp: Address;
  readonly rtcp: Address;
}

export function signalledOf({ remote, rtcpMux }: TransportDescription): Signalled | undefined {
  if (!remote) return undefined;
  const rtp = Address.parse(remote.address, remote.port);
  return { rtp, rtcp: rtcpMux ? rtp : Address.parse(remote.rtcpAddress, remote.rtcpPort) };
}

/** The path of a transport without ICE. docs/networking.md states the policy; RFC 7362 §5 has the threats. */
export class Latching implements Path {
  rtp: Address | undefined;
  rtcp: Address | undefined;

  private mode: TransportDescription['latch'] = 'none';
  private muxed = false;
  private from: Block | undefined;
  /** The last signalled addresses. They are kept through a hold, which must not open the leg to strangers. */
  private signalled: Signalled | undefined;
  /** Whether the destination policy refuses them, as it may the private address of a phone behind NAT. */
  private forbidden = false;
  /** Whether the peer has put the call on hold with the address 0.0.0.0. */
  private held = false;
  /**
   * Under `nat` with SRTP, a valid packet proves its sender, so any address may latch at any time. A plain
   * leg may ask for that.
   */
  private roaming = false;
  /** The only host that may latch, or undefined while any may. */
  private host: Address | undefined;
  /** The peer from before the signalled address last changed. */
  private previous: PreviousPeer | undefined;
  private media = new SourceSlots();
  private reports = new SourceSlots();
  /** Under `nat`, the latched sources that Weir sends to. */
  private rtpTarget: LatchedSource | undefined;
  private rtcpTarget: LatchedSource | undefined;

  constructor(
    private readonly timeline: Timeline,
    private readonly policy: DestinationPolicy,
    private readonly onMoved: () => void,
  ) {}

  update(description: TransportDescription): void {
    const mode = description.port === 'shared' ? 'none' : description.latch;
    const signalled = signalledOf(description);
    const moved = signalled && !this.signalled?.rtp.equals(signalled.rtp);
    if (moved) this.previous = new PreviousPeer(this.sources(), this.signalled !== undefined);
    this.held = !signalled && this.signalled !== undefined;
    this.signalled = signalled ?? this.signalled;
    if (signalled) {
      const permitted = ({ ip, port }: Address) => this.policy.permits(ip, port);
      this.forbidden = mode === 'nat' && !(permitted(signalled.rtp) && permitted(signalled.rtcp));
    }
    if (moved || mode !== this.mode || description.latchFrom !== this.from?.text) {
      this.mode = mode;
      this.from = description.latchFrom === undefined ? undefined : new Block(description.latchFrom);
      this.host = mode === 'nat' ? undefined : this.signalled?.rtp;
      this.media = new SourceSlots();
      this.reports = new SourceSlots();
      this.rtpTarget = this.rtcpTarget = undefined;
    }
    this.muxed = description.rtcpMux;
    const isAuthenticated = description.channels.every(({ sdes }) => sdes ?? description.dtls);
    this.roaming = mode === 'nat' && (isAuthenticated || description.roams === true);
    this.media.capacity = this.reports.capacity = Math.max(1, description.sources);
    this.media.trim(this.cutoff(false));
    this.reports.trim(this.cutoff(true));
    this.setDestinations();
  }

  screen(source: Address, isRtcp: boolean): DropReason | undefined {
    if (this.isSignalled(source)) return undefined;
    const slots = isRtcp ? this.reports : this.media;
    if (slots.find(source)) return undefined;
    if (this.mode === 'none') return DROP['unknown-source'];
    if (!this.roaming || this.isPrevious(source, isRtcp)) {
      const isFull = slots.occupied(this.cutoff(isRtcp)) >= slots.capacity;
      if (isFull || !this.acceptsHost(source, isRtcp)) return DROP['unknown-source'];
    }
    return this.mode === 'nat' ? this.screenTarget(source) : undefined;
  }

  heard(address: Address, isRtcp: boolean, isLate = false): void {
    // A delayed packet tells where its sender was, or that someone held it back to send from elsewhere.
    if (isLate && this.roaming) return;
    const slots = isRtcp ? this.reports : this.media;
    const { now } = this.timeline;
    const { rtpTarget, rtcpTarget } = this;
    if (this.isSignalled(address)) this.heardSignalled(address, isRtcp, now);
    else this.heardLatched(slots.find(address) ?? this.latch(address, isRtcp), isRtcp, now);
    slots.heard = now;
    if (rtpTarget === this.rtpTarget && rtcpTarget === this.rtcpTarget) return;
    this.setDestinations();
    this.onMoved();
  }

  sources(): Address[] {
    const signalled = this.signalled && !this.forbidden ? [this.signalled.rtp, this.signalled.rtcp] : [];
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
    if (!signalled || this.forbidden) return false;
    return source.equals(signalled.rtp) || source.equals(signalled.rtcp);
  }

  /**
   * RTCP is told by its host only until a new peer has latched, because that peer may be behind the same
   * NAT.
   */
  private isPrevious(source: Address, isRtcp: boolean): boolean {
    return this.previous?.sent(source, isRtcp && !this.host) === true;
  }

  /** Whether `source` is on a host that may latch. */
  private acceptsHost(source: Address, isRtcp: boolean): boolean {
    if (this.host) {
      if (source.sameHost(this.host)) return true;
      return isRtcp && this.mode === 'port' && this.signalled?.rtcp.sameHost(source) === true;
    }
    // Only the previous peer can have latched. It shuts out other hosts while it holds an RTP slot.
    const incumbent = this.media.occupied(this.cutoff(false)) > 0 ? this.media.latched[0] : undefined;
    return !incumbent || incumbent.address.sameHost(source);
  }

  /**
   * A source that latches under `nat` is sent media, so it must pass `latchFrom` and the destination policy.
   */
  private screenTarget(source: Address): DropReason | undefined {
    const text = source.ip;
    const ip = parseIp(text);
    if (this.from && !(ip && this.from.contains(ip))) return DROP['unknown-source'];
    return this.policy.permits(text, source.port) ? undefined : DROP['forbidden-source'];
  }

  /** A source that was last heard at or before this time has lost its slot. */
  private cutoff(isRtcp: boolean): number {
    const { now } = this.timeline;
    if (!isRtcp) return now - RTP_HOLD_MS;
    // A receive-only endpoint has no RTP slot, so what happens to that slot says nothing about it.
    if (this.muxed && this.rtcpTarget && !this.rtpTarget) return now - RTCP_HOLD_MS;
    // A sender loses its RTCP slot along with its RTP slot: by falling silent, or to a new source.
    const { heard, latchedAt } = this.media;
    const stopped = heard <= now - RTP_HOLD_MS && heard > now - RTCP_HOLD_MS;
    return stopped ? now - RTP_HOLD_MS : Math.max(now - RTCP_HOLD_MS, latchedAt - RTP_HOLD_MS);
  }

  /** Gives a new source a slot. Under `nat`, Weir stops sending to whichever source it displaces. */
  private latch(address: Address, isRtcp: boolean): LatchedSource {
    const { media, reports, rtpTarget, rtcpTarget } = this;
    const source = (isRtcp ? reports : media).latch(address, this.timeline.now, this.cutoff(isRtcp));
    if (this.mode !== 'nat') return source;
    if (!this.host?.sameHost(address)) {
      this.host = undefined;
      media.signalledHeard = reports.signalledHeard = Number.NEGATIVE_INFINITY;
      media.keepHost(address);
      reports.keepHost(address);
    }
    // With rtcp-mux, an authentic report from a new address means that the media's mapping has changed too.
    if (this.roaming && this.muxed && isRtcp && media.capacity === 1 && !media.find(address)) {
      media.latched = [];
      media.signalledHeard = Number.NEGATIVE_INFINITY;
    }
    this.retarget(rtpTarget && media.find(rtpTarget.address), rtcpTarget && reports.find(rtcpTarget.address));
    return source;
  }

  private heardLatched(source: LatchedSource, isRtcp: boolean, now: number): void {
    const previous = this.isPrevious(source.address, isRtcp) ? this.previous : undefined;
    source.heard = now;
    source.provisional = previous?.isProvisional(source) === true;
    if (!previous) this.host ??= source.address;
    else if (previous.hasStayed(source)) this.previous = undefined;
    if (this.mode === 'nat' && (!previous || previous.maySendTo(source))) this.follow(source, isRtcp);
  }

  private heardSignalled(address: Address, isRtcp: boolean, now: number): void {
    if (this.mode === 'nat') this.returnToSignalled(address);
    if (!isRtcp) {
      this.media.signalledHeard = now;
      if (this.media.latched.length > 0) this.media.trim(this.cutoff(false));
    }
    // With rtcp-mux its reports will come from the same port, so their slot is reserved before the first.
    if (isRtcp || this.muxed) {
      this.reports.signalledHeard = now;
      if (this.reports.latched.length > 0) this.reports.trim(this.cutoff(true));
    }
  }

  /** The signalled address has sent a packet, so no NAT hides it, and any other host is a stranger. */
  private returnToSignalled(address: Address): void {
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

  /** Sends to `source` from now on, unless the present destination is still sending. */
  private follow(source: LatchedSource, isRtcp: boolean): void {
    const { rtpTarget, rtcpTarget, timeline } = this;
    const target = isRtcp ? rtcpTarget : rtpTarget;
    if (source === target) return;
    const slots = isRtcp ? this.reports : this.media;
    const cutoff = this.cutoff(isRtcp);
    if (slots.signalledHeard > cutoff || (target && target.heard > cutoff && !target.provisional)) return;
    if (target?.provisional && source.provisional) return;
    if (isRtcp) {
      // With rtcp-mux there is one destination. Reports move it only while no RTP source holds it.
      const holdsMedia = !this.muxed || this.media.heard > timeline.now - RTCP_HOLD_MS;
      this.retarget(holdsMedia ? rtpTarget : undefined, source);
    } else if (!this.isListeningElsewhere(source)) {
      this.retarget(source, rtcpTarget);
    }
  }

  /**
   * Whether a receive-only endpoint, known by its reports alone, was getting the media well before `source`
   * came.
   */
  private isListeningElsewhere(source: LatchedSource): boolean {
    const listener = this.muxed && !this.rtpTarget ? this.rtcpTarget : undefined;
    if (!listener || listener.address.equals(source.address)) return false;
    if (this.roaming || this.isPrevious(listener.address, true)) return false;
    return listener.since < source.since - RTP_HOLD_MS && listener.heard > this.timeline.now - RTCP_HOLD_MS;
  }

  private retarget(rtpTarget: LatchedSource | undefined, rtcpTarget: LatchedSource | undefined): void {
    this.rtpTarget = rtpTarget;
    this.rtcpTarget = rtcpTarget;
  }

  private setDestinations(): void {
    const signalled = this.forbidden ? undefined : this.signalled;
    const rtpTarget = this.rtpTarget ?? (this.muxed ? this.rtcpTarget : undefined);
    this.rtp = this.held ? undefined : (rtpTarget?.address ?? signalled?.rtp);
    if (this.muxed || this.held) this.rtcp = this.rtp;
    else this.rtcp = this.rtcpTarget?.address ?? signalled?.rtcp;
  }
}
