import type { Participant, Welcome } from '../api.ts';
import type { Source } from './publisher.ts';

/** Of each kind. It keeps an offer within the server's default limit on a message. */
const MAX_SLOTS = 32;

export interface RemoteTrack {
  /** The sender's id. Absent for a mixer's audio, which is everyone's. */
  readonly participant: string | undefined;
  readonly source: Source;
  /** After `trackEnded`, the same `MediaStreamTrack` may carry someone else. */
  readonly track: MediaStreamTrack;
}

type Kind = 'audio' | 'video';

/** The receiving m-lines. The server fills and refills them, so they are added and never removed. */
export class Subscriber {
  private readonly slots: Record<Kind, RTCRtpTransceiver[]> = { audio: [], video: [] };

  constructor(
    private readonly connection: RTCPeerConnection,
    private readonly mode: Welcome['mode'],
    private readonly fillings = new Map<string, { id: string; mid: string }>(),
  ) {}

  /** The same slots on a new connection. The leg goes on, so what the server said of each mid still holds. */
  movedTo(connection: RTCPeerConnection): Subscriber {
    const moved = new Subscriber(connection, this.mode, this.fillings);
    moved.grow({ audio: this.slots.audio.length, video: this.slots.video.length });
    return moved;
  }

  grow(wanted: Record<Kind, number>): void {
    for (const kind of ['audio', 'video'] as const) {
      const limit = this.mode === 'mixer' ? 1 : MAX_SLOTS;
      while (this.slots[kind].length < Math.min(wanted[kind], limit)) {
        this.slots[kind].push(this.connection.addTransceiver(kind, { direction: 'recvonly' }));
      }
    }
  }

  fill(mid: string, source: { id: string; mid: string } | undefined): void {
    if (source) this.fillings.set(mid, source);
    else this.fillings.delete(mid);
  }

  /** What there is to play: filled slots, less video that its sender has switched off. */
  tracks(participants: ReadonlyMap<string, Participant>): RemoteTrack[] {
    return [...this.slots.audio, ...this.slots.video].flatMap(
      ({ mid, receiver: { track } }): RemoteTrack[] => {
        const audio = track.kind === 'audio';
        if (audio && this.mode === 'mixer') return [{ participant: undefined, source: 'microphone', track }];
        const filling = this.fillings.get(mid ?? '');
        const sender = filling && participants.get(filling.id);
        if (!sender) return [];
        if (audio) return [{ participant: sender.id, source: 'microphone', track }];
        const publication = sender.publications.find((each) => each.mid === filling.mid);
        if (sender.muted.video || publication?.enabled === false) return [];
        return [
          { participant: sender.id, source: publication?.source === 'screen' ? 'screen' : 'camera', track },
        ];
      },
    );
  }
}
