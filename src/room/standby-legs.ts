import type { CheckpointState } from '../base/checkpoint.ts';
import { Refusal } from '../base/refusal.ts';
import type { LegDescription } from '../leg/description.ts';
import { Leg } from '../leg/leg.ts';
import { carryPauses } from './moved-sources.ts';
import { resumeAfterRestart } from './pause/stopped-streams.ts';
import type { Room } from './room.ts';

/**
 * The legs that are about to move to this relay from another. A standby leg has its transports and data
 * channels but no RTP sessions, so its endpoint can connect while its media still goes through the old relay.
 */
export class StandbyLegs {
  private readonly legs = new Map<string, Leg>();

  constructor(private readonly room: Room) {}

  /**
   * Opens a standby leg, in place of any with the same id. Without DTLS, its first valid packet is
   * `leg.reached`.
   */
  open(description: LegDescription): Leg {
    this.close(description.id);
    const options = { ...description.options, idleTimeout: 0 };
    const withoutMedia = { ...description, options, sessions: [], sections: [] };
    // An SDES standby's checkpoint lacks the indices that the leg goes on using, and must never be stored.
    const leg = new Leg(this.room, withoutMedia, { isStored: description.kind !== 'sdes' });
    leg.data.standBy();
    leg.update(withoutMedia);
    this.legs.set(leg.id, leg);
    let waiting = description.links.every(({ dtls }) => !dtls);
    const onPacket = (): false => {
      if (waiting) this.room.emit(leg, { type: 'leg.reached' });
      waiting = false;
      return false;
    };
    const listener = { onRtp: onPacket, onRtcp: onPacket, onReady() {} };
    for (const { id, channels } of description.links)
      for (const channel of channels) leg.transports.get(id).rtpTransport(channel.id).listener = listener;
    return leg;
  }

  get(id: string): Leg {
    const leg = this.legs.get(id);
    if (!leg) throw new Refusal('not-found', `leg "${id}" is not moving here`);
    return leg;
  }

  /** Makes a standby leg a member of the room, with the RTP sessions of `description`. */
  activate(description: LegDescription, pausedSources: readonly string[]): void {
    const { room } = this;
    const { id, links, restored } = description;
    const standby = this.legs.get(id);
    if (!standby || links.some((link) => standby.transports.get(link.id).stats().state === 'failed')) {
      this.close(id);
      throw new Refusal('not-found', `leg "${id}" lost its new connection while it moved`);
    }
    this.legs.delete(id);
    // The remote leg that stood for it here is still open if the old relay's word has not yet arrived.
    closeMovedLeg(room, id);
    // SRTP indices are read only as a leg opens, so an SDES leg opens afresh, on the ports in `description`.
    if (description.kind === 'sdes') standby.close();
    const leg = description.kind === 'sdes' ? new Leg(room, description) : standby;
    leg.checkpoint.restore(restored);
    leg.data.activate();
    carryPauses(leg, pausedSources);
    room.legs.set(id, leg);
    try {
      room.putLeg(description);
    } catch (error) {
      room.closeLeg(id);
      throw error;
    }
    for (const session of leg.sessions.values()) resumeAfterRestart(room, session);
  }

  close(id: string): void {
    this.legs.get(id)?.close();
    this.legs.delete(id);
  }

  closeAll(): void {
    for (const id of this.legs.keys()) this.close(id);
  }
}

/**
 * Closes a leg with no BYE to its endpoint or to anyone else, because its streams go on at another relay.
 * Returns its last checkpoint, which covers every packet that it sent.
 */
export function closeMovedLeg(room: Room, id: string): CheckpointState | undefined {
  const leg = room.legs.get(id);
  const last = leg && !room.cascade.isRemote(leg) ? leg.checkpoint.take().state : undefined;
  leg?.transports.apply([]);
  for (const { members } of leg?.sessions.values() ?? [])
    for (const member of members) members.remove(member, 'moved');
  room.closeLeg(id);
  return last;
}
