import type { WeirEvent } from '../events.ts';
import type { LegRecord } from '../service/records.ts';
import type { Service } from '../service/service.ts';
import type { Participant, Publication, ServerMessage, Welcome } from './protocol.ts';

/** A guest with a signalling socket, as the roster sees it. */
export interface RosterMember {
  readonly id: string;
  readonly publications: Publication[];
  send(message: ServerMessage): void;
  /**
   * Called with each event about the guest's own leg, when its room closes or moves, and when a node comes or
   * goes.
   */
  onEvent(event: WeirEvent): void;
  /** Called when another socket has taken over the guest's leg. */
  onReplaced(): void;
}

interface RoomRoster {
  readonly members: Map<string, RosterMember>;
  /**
   * Each participant as last announced, in JSON, so that a renegotiation that changes nothing is not
   * announced.
   */
  readonly announced: Map<string, string>;
  speaker?: string;
}

/** Keeps each guest informed of the legs in its room, including legs made by REST, WHIP or WHEP. */
export class Roster {
  private readonly rosters = new Map<string, RoomRoster>();

  constructor(private readonly service: Service) {
    service.events.subscribe((event) => this.onEvent(event));
  }

  enter(room: string, member: RosterMember): Pick<Welcome, 'participants' | 'speaker' | 'recording'> {
    const legs = [...this.service.rooms.record(room).legs.values()];
    const roster: RoomRoster = this.rosters.get(room) ?? { members: new Map(), announced: new Map() };
    this.rosters.set(room, roster);
    roster.members.get(member.id)?.onReplaced();
    roster.members.set(member.id, member);
    return {
      participants: legs.map((leg) => describe(leg, roster)),
      speaker: roster.speaker,
      recording: this.isRecorded(room),
    };
  }

  /** Removes a guest. Returns false if it had never entered, or if another socket had taken over its leg. */
  leave(room: string, member: RosterMember): boolean {
    const members = this.rosters.get(room)?.members;
    if (members?.get(member.id) !== member) return false;
    members.delete(member.id);
    if (members.size === 0) this.rosters.delete(room);
    return true;
  }

  announce(room: string, id: string): void {
    const roster = this.rosters.get(room);
    const leg = this.service.rooms.find(room)?.legs.get(id);
    if (!roster || !leg) return;
    const participant = describe(leg, roster);
    const json = JSON.stringify(participant);
    if (roster.announced.get(id) === json) return;
    roster.announced.set(id, json);
    broadcast(roster, { type: 'participant', participant });
  }

  private isRecorded(room: string): boolean {
    return this.service.recordings.activeIn(room).length > 0;
  }

  private onEvent(event: WeirEvent): void {
    if (event.type === 'node.joined' || event.type === 'node.lost') {
      for (const { members } of this.rosters.values())
        for (const member of members.values()) member.onEvent(event);
    }
    const roster = 'room' in event && this.rosters.get(event.room);
    if (!roster) return;
    if ('leg' in event) roster.members.get(event.leg)?.onEvent(event);
    switch (event.type) {
      case 'leg.joined':
      case 'leg.updated':
        this.announce(event.room, event.leg);
        break;
      case 'leg.left':
        roster.announced.delete(event.leg);
        if (roster.speaker === event.leg) roster.speaker = undefined;
        broadcast(roster, { type: 'left', id: event.leg });
        break;
      case 'speaker.changed':
        roster.speaker = event.leg;
        broadcast(roster, { type: 'speaker', id: event.leg });
        break;
      case 'recording.started':
      case 'recording.stopped':
      case 'recording.failed':
        broadcast(roster, { type: 'recording', active: this.isRecorded(event.room) });
        break;
      case 'room.moved':
      case 'room.closed':
        for (const member of roster.members.values()) member.onEvent(event);
    }
  }
}

function broadcast({ members }: RoomRoster, message: ServerMessage): void {
  for (const member of members.values()) member.send(message);
}

/**
 * Describes a leg to the room. A guest's own mute is kept apart from the leg's option, so it cannot undo the
 * API's.
 */
function describe({ id, options, negotiation: { leg } }: LegRecord, { members }: RoomRoster): Participant {
  const { name, mute = false } = options;
  const { audio = false, video = false } = typeof mute === 'boolean' ? { audio: mute, video: mute } : mute;
  const publications = members.get(id)?.publications ?? [];
  const microphoneOff = publications.some(({ source, enabled }) => source === 'microphone' && !enabled);
  return {
    id,
    name,
    kind: leg.kind,
    publishes: leg.sections.some(({ receive }) => receive),
    muted: { audio: audio || microphoneOff, video },
    publications,
  };
}
