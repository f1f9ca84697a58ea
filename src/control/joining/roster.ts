import type { WeirEvent } from '../events.ts';
import type { LegRecord } from '../service/records.ts';
import type { Service } from '../service/service.ts';
import type { Participant, Publication, ServerMessage } from './protocol.ts';

/** One who is connected by signalling. */
export interface Attendee {
  readonly id: string;
  readonly publications: Publication[];
  tell(message: ServerMessage): void;
  /** An event about its own leg, or the closing of its room. */
  onEvent(event: WeirEvent): void;
  /** Another socket has taken its leg over. */
  onReplaced(): void;
}

interface Gathering {
  readonly attendees: Map<string, Attendee>;
  /** Each participant as last announced, in JSON, so that a renegotiation is not news to the room. */
  readonly announced: Map<string, string>;
  speaker?: string;
}

/** Tells those who are connected by signalling who else is in their room, by whatever way they joined. */
export class Roster {
  private readonly gatherings = new Map<string, Gathering>();

  constructor(private readonly service: Service) {
    service.events.subscribe((event) => this.onEvent(event));
  }

  enter(room: string, attendee: Attendee): { participants: Participant[]; speaker?: string } {
    const legs = [...this.service.rooms.record(room).legs.values()];
    const gathering: Gathering = this.gatherings.get(room) ?? { attendees: new Map(), announced: new Map() };
    this.gatherings.set(room, gathering);
    gathering.attendees.get(attendee.id)?.onReplaced();
    gathering.attendees.set(attendee.id, attendee);
    return { participants: legs.map((leg) => describe(leg, gathering)), speaker: gathering.speaker };
  }

  /** Returns whether it was there, and had not been replaced. */
  leave(room: string, attendee: Attendee): boolean {
    const attendees = this.gatherings.get(room)?.attendees;
    if (attendees?.get(attendee.id) !== attendee) return false;
    attendees.delete(attendee.id);
    if (attendees.size === 0) this.gatherings.delete(room);
    return true;
  }

  announce(room: string, id: string): void {
    const gathering = this.gatherings.get(room);
    const leg = this.service.rooms.find(room)?.legs.get(id);
    if (!gathering || !leg) return;
    const participant = describe(leg, gathering);
    const json = JSON.stringify(participant);
    if (gathering.announced.get(id) === json) return;
    gathering.announced.set(id, json);
    broadcast(gathering, { type: 'participant', participant });
  }

  private onEvent(event: WeirEvent): void {
    const gathering = 'room' in event && this.gatherings.get(event.room);
    if (!gathering) return;
    if ('leg' in event) gathering.attendees.get(event.leg)?.onEvent(event);
    switch (event.type) {
      case 'leg.joined':
      case 'leg.updated':
        this.announce(event.room, event.leg);
        break;
      case 'leg.left':
        gathering.announced.delete(event.leg);
        if (gathering.speaker === event.leg) gathering.speaker = undefined;
        broadcast(gathering, { type: 'left', id: event.leg });
        break;
      case 'speaker.changed':
        gathering.speaker = event.leg;
        broadcast(gathering, { type: 'speaker', id: event.leg });
        break;
      case 'room.closed':
        for (const attendee of gathering.attendees.values()) attendee.onEvent(event);
    }
  }
}

function broadcast({ attendees }: Gathering, message: ServerMessage): void {
  for (const attendee of attendees.values()) attendee.tell(message);
}

/** A participant's own mute is kept apart from the leg's option, so that it cannot lift a controller's. */
function describe({ id, options, negotiation: { leg } }: LegRecord, { attendees }: Gathering): Participant {
  const { name, mute = false } = options;
  const { audio = false, video = false } = typeof mute === 'boolean' ? { audio: mute, video: mute } : mute;
  const publications = attendees.get(id)?.publications ?? [];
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
