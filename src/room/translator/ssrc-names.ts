import type { Member } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { SdesChunk } from '../../wire/rtcp/packets.ts';
import { MAPPED } from './metrics.ts';

/** How full a subsession's 256 SSRCs may be when a member is given one, by what it needs one for. */
const MAX_MAPPED = { reports: 128, feedback: 224, media: Number.POSITIVE_INFINITY };
export type Purpose = keyof typeof MAX_MAPPED;

/** Who a member is, in terms that hold on every relay and through restarts. It is sent over trunks. */
export interface Identity {
  role: string;
  /** The member's own SSRC. */
  ssrc: Ssrc;
  inSubsession: boolean;
}

export function identityOf({ session, ssrc }: Member): Identity {
  const { id, subsession } = session.description;
  return { role: `alias ${session.leg.id} ${id} ${ssrc}`, ssrc, inSubsession: subsession !== undefined };
}

/** The SSRC that stands for one member of another leg. */
export interface Name {
  readonly identity: Identity;
  ssrc: Ssrc;
  /** How many hold it: the member's `Alias`, and each trunk that brings the member's RTCP. */
  holders: number;
  /** The member's SDES, if a trunk has brought it. */
  items?: SdesChunk['items'];
}

/**
 * Gives each member of the room one SSRC in one session, whichever relay the member is on and by whichever
 * way its packets come.
 */
export class SsrcNames implements Iterable<Name> {
  /** Called when an SSRC begins to stand for a member, and with undefined when it stops. */
  onChange: ((ssrc: Ssrc, identity: Identity | undefined) => void) | undefined;
  private readonly byRole = new Map<string, Name>();
  private readonly bySsrc = new Map<Ssrc, Name>();

  /** `isRemote` says that the session is a remote leg's, whose own relay chooses what the endpoint sees. */
  constructor(
    readonly session: RtpSession,
    private readonly isRemote: boolean,
  ) {}

  [Symbol.iterator](): Iterator<Name> {
    return this.bySsrc.values();
  }

  lookUp(ssrc: Ssrc): Name | undefined {
    return this.bySsrc.get(ssrc);
  }

  /** Returns the member's name, to be released later. It is undefined only if a subsession has none to spare. */
  hold(identity: Identity, purpose: Purpose): Name | undefined {
    let name = this.byRole.get(identity.role);
    if (!name) {
      const ssrc = this.claim(identity, purpose) ?? this.claimOutsidePrefix(identity);
      if (ssrc === undefined) return undefined;
      name = { identity, ssrc, holders: 0 };
      this.enter(name);
    }
    name.holders++;
    return name;
  }

  release(name: Name): void {
    if (--name.holders === 0) this.remove(name);
  }

  /** Gives a name a new SSRC, and returns whether there was one. */
  rename(name: Name): boolean {
    const ssrc = this.session.localSsrcs.claimAny(name.identity.role);
    if (ssrc === undefined) return false;
    this.session.continuity.endSent(name.ssrc);
    this.remove(name);
    name.ssrc = ssrc;
    this.enter(name);
    return true;
  }

  /**
   * Between subsessions an SSRC keeps its last 24 bits and takes this leg's direction bit and
   * subsession id (draft-ejzak-avtcore-rtp-subsessions §2.4). One from outside is mapped in (§2.5).
   */
  private claim({ role, ssrc, inSubsession }: Identity, purpose: Purpose): Ssrc | undefined {
    const { session } = this;
    const { subsession } = session.description;
    const former = session.localSsrcs.reclaim(role);
    if (former !== undefined) return former;
    if (subsession && !inSubsession)
      return this.bySsrc.size < MAX_MAPPED[purpose] ? session.localSsrcs.claimAny(role) : undefined;
    const kept = subsession ? (subsession.localPrefix >>> 16) * 2 ** 24 + (ssrc & 0xff_ffff) : ssrc;
    return session.localSsrcs.claim(kept) ? kept : session.localSsrcs.claimAny(role);
  }

  /** A trunk has room for every member, so that the endpoint's own relay alone decides whom to leave out. */
  private claimOutsidePrefix({ ssrc }: Identity): Ssrc | undefined {
    if (!this.isRemote) return undefined;
    let free = ssrc;
    while (!this.session.localSsrcs.claim(free)) free = (free + 0x9e37_79b9) >>> 0;
    return free;
  }

  private enter(name: Name): void {
    this.byRole.set(name.identity.role, name);
    this.bySsrc.set(name.ssrc, name);
    this.count(name, 1);
    this.onChange?.(name.ssrc, name.identity);
  }

  private remove(name: Name): void {
    this.byRole.delete(name.identity.role);
    this.bySsrc.delete(name.ssrc);
    this.session.localSsrcs.release(name.ssrc);
    this.count(name, -1);
    this.onChange?.(name.ssrc, undefined);
  }

  private count({ ssrc, identity }: Name, change: number): void {
    if (ssrc !== identity.ssrc && !this.isRemote) this.session.meter.series(MAPPED).value += change;
  }
}
