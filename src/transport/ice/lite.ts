import type { DropReason } from '../../base/drops.ts';
import type { Timer } from '../../base/timeline.ts';
import type { Ecn } from '../../wire/datagram.ts';
import { type ReceivedStun, writeStun } from '../../wire/stun.ts';
import type { IceDescription } from '../description.ts';
import { DROP } from '../drops.ts';
import type { TransportContext } from '../peer/context.ts';
import type { Path } from '../peer/path.ts';
import type { SharedPortUser } from '../shared-port.ts';
import { type Address, UNKNOWN_SOCKET } from '../udp/address.ts';
import { isAuthentic, RecentChecks, respondTo } from './checks.ts';

/** How long a pair may be silent before its consent expires (RFC 7675 §5.1). */
export const CONSENT_MS = 30_000;
/**
 * How long the selected pair must have been silent before media on another nominated pair makes Weir switch
 * to that one.
 */
const FOLLOW_MS = 1000;
const MAX_PAIRS = 16;

/** A candidate pair, known by the source of an authentic check and by the socket that the check came to. */
interface Pair {
  readonly address: Address;
  heard: number;
  nominated: boolean;
}

export interface IceUser extends SharedPortUser {
  socketFor(to: Address): number;
  onMoved(): void;
  fail(cause: string): void;
}

/**
 * A lite ICE agent (RFC 8445 §7.3) whose candidates are the shared port and the TCP port of each network. It
 * answers checks and sends none.
 */
export class IceLite implements Path {
  rtp: Address | undefined;
  rtcp: Address | undefined;

  private pairs: Pair[] = [];
  private selected: Pair | undefined;
  private readonly recent = new RecentChecks();
  private readonly expiry: Timer;

  constructor(
    private readonly context: TransportContext,
    private readonly user: IceUser,
    private description: IceDescription,
  ) {
    this.expiry = context.timeline.timer(() => this.expire());
  }

  /**
   * Applies new credentials. During an ICE restart, media stays on the old pair until a new one is nominated
   * (RFC 8445 §9).
   */
  update(description: IceDescription): void {
    this.withdrawUfrag();
    this.description = description;
    this.context.shared.byUfrag.set(description.local.ufrag, this.user);
    if (description.remote && !this.expiry.armed) this.expiry.after(CONSENT_MS);
  }

  /**
   * Answers a connectivity check. One that is not authentic gets no reply, so that a forged source cannot use
   * Weir as a reflector.
   */
  onCheck(check: ReceivedStun, source: Address, ecn: Ecn): void {
    const { drops, outbox } = this.context;
    const refused = this.screenCheck(check, source);
    if (refused) {
      drops.count(refused);
      return;
    }
    const response = respondTo(check, source, ecn);
    outbox.send(this.user.socketFor(source), source, writeStun(response, this.description.local.password), 0);
    if (response.class !== 'success') return;

    const pair = this.find(source) ?? this.add(source);
    this.noteHeard(pair, source);
    if (check.useCandidate) pair.nominated = true;
    if (!this.expiry.armed) this.expiry.after(CONSENT_MS);
    // The first pair serves until one is nominated, so that the handshake need not wait.
    if (check.useCandidate || !this.selected) this.select(pair);
  }

  screen(source: Address): DropReason | undefined {
    return this.find(source) ? undefined : DROP['unknown-source'];
  }

  /**
   * Notes valid media from a source. Media renews consent too, because some stacks send a lite agent no
   * checks once they are connected.
   */
  heard(source: Address): void {
    const { selected } = this;
    const pair = this.find(source);
    if (!pair || !selected) return;
    this.noteHeard(pair, source);
    // A peer may go back to a pair that it nominated earlier without saying so again.
    if (pair.nominated && pair.heard - selected.heard > FOLLOW_MS) this.select(pair);
  }

  /** Moves to another pair if there is one. Otherwise the peer has the consent period to connect again. */
  onDisconnect(source: Address): void {
    this.forget(({ address }) => address.equals(source));
    if (!this.rtp?.equals(source)) return;
    this.selected = this.rtp = this.rtcp = undefined;
    const next = this.bestPair();
    if (next) this.select(next);
    else {
      this.expiry.after(CONSENT_MS);
      this.user.onMoved();
    }
  }

  sources(): Address[] {
    return this.pairs.map(({ address }) => address);
  }

  learned(): ReturnType<Path['learned']> {
    // A TCP connection does not outlive the server.
    return { rtp: this.rtp?.connection ? undefined : this.rtp };
  }

  /**
   * Restores the selected pair after a restart. The peer goes on sending checks, so consent is renewed or
   * expires as usual.
   */
  resume(address: Address): void {
    if (this.screenSource(address)) return;
    const pair = this.add(address);
    pair.heard = this.context.timeline.now;
    pair.nominated = true;
    if (!this.expiry.armed) this.expiry.after(CONSENT_MS);
    this.select(pair);
  }

  close(): void {
    this.expiry.cancel();
    this.withdrawUfrag();
    this.forget(() => true);
    this.selected = this.rtp = this.rtcp = undefined;
  }

  private screenCheck(check: ReceivedStun, source: Address): DropReason | undefined {
    if (!isAuthentic(check, this.description)) return DROP['ice-unauthenticated'];
    return this.recent.isReplay(check, source) ? DROP['ice-replayed'] : this.screenSource(source);
  }

  private screenSource(source: Address): DropReason | undefined {
    const holder = this.context.shared.byAddress.get(source);
    // An address belongs to one leg. Otherwise a check with one leg's credentials and a forged source could
    // capture another leg's packets.
    if (holder) return holder === this.user ? undefined : DROP['ice-address-taken'];
    return this.context.destinations.permits(source.ip, source.port) ? undefined : DROP['forbidden-source'];
  }

  private find(source: Address): Pair | undefined {
    if (this.rtp && isPairOf(this.rtp, source)) return this.selected;
    for (let i = 0; i < this.pairs.length; i++) {
      const pair = this.pairs[i] as Pair;
      if (isPairOf(pair.address, source)) return pair;
    }
    return undefined;
  }

  /** A pair that was restored learns its socket from its first packet. */
  private noteHeard(pair: Pair, source: Address): void {
    pair.heard = this.context.timeline.now;
    if (pair.address.socket === source.socket) return;
    pair.address.socket = source.socket;
    this.user.onMoved();
  }

  private add(source: Address): Pair {
    if (this.pairs.length === MAX_PAIRS) {
      const stalest = this.byFreshness().findLast((pair) => pair !== this.selected);
      this.forget((pair) => pair === stalest);
    }
    const pair = { address: source.clone(), heard: 0, nominated: false };
    this.pairs.push(pair);
    this.context.shared.byAddress.set(pair.address, this.user);
    return pair;
  }

  private select(pair: Pair): void {
    if (pair === this.selected) return;
    this.selected = pair;
    this.rtp = this.rtcp = pair.address;
    this.user.onMoved();
  }

  private expire(): void {
    const cutoff = this.context.timeline.now - CONSENT_MS;
    this.forget(({ heard }) => heard <= cutoff);
    const next = this.bestPair();
    if (!next) {
      const silence = `${CONSENT_MS / 1000} s`;
      this.user.fail(
        this.selected ? `ICE consent expired after ${silence}` : `No valid ICE check came within ${silence}`,
      );
      return;
    }
    // The extra millisecond keeps rounding from firing the timer just before the pair has expired.
    this.expiry.at(Math.min(...this.pairs.map(({ heard }) => heard)) + CONSENT_MS + 1);
    this.select(next);
  }

  private bestPair(): Pair | undefined {
    const live = this.byFreshness();
    return live.find((pair) => pair === this.selected) ?? live.find((pair) => pair.nominated) ?? live[0];
  }

  private byFreshness(): Pair[] {
    return this.pairs.toSorted((a, b) => b.heard - a.heard);
  }

  private forget(doomed: (pair: Pair) => boolean): void {
    const gone = this.pairs.filter(doomed);
    this.pairs = this.pairs.filter((pair) => !doomed(pair));
    for (const { address } of gone) {
      if (!this.pairs.some((pair) => pair.address.equals(address)))
        this.context.shared.leave(address, this.user);
    }
  }

  private withdrawUfrag(): void {
    const { byUfrag } = this.context.shared;
    const { ufrag } = this.description.local;
    if (byUfrag.get(ufrag) === this.user) byUfrag.delete(ufrag);
  }
}

function isPairOf(remote: Address, source: Address): boolean {
  return remote.equals(source) && (remote.socket === source.socket || remote.socket === UNKNOWN_SOCKET);
}
