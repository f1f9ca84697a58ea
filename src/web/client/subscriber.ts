import type { Participant, Publication, Welcome } from '../api.ts';
import { offerDependencyDescriptor } from './media-options.ts';
import type { Source } from './publisher.ts';

/** The most slots of each kind. It keeps an offer within the server's default limit on message size. */
const MAX_SLOTS = 32;

export interface RemoteTrack {
  /** The sender's id. Undefined for a mixer's audio, which is a mix of everyone. */
  readonly participant: string | undefined;
  readonly source: Source;
  /** After `trackEnded`, the same `MediaStreamTrack` may carry someone else. */
  readonly track: MediaStreamTrack;
}

type Kind = 'audio' | 'video';

/**
 * The receiving m-lines, called slots. The server assigns sources to them, so they are reused and never
 * removed.
 */
export class Subscriber {
  private readonly slots: Record<Kind, RTCRtpTransceiver[]> = { audio: [], video: [] };
  /**
   * What each slot's source last published. A sender that moves gets new mids a moment before its slots do.
   */
  private readonly lastKnown = new WeakMap<object, Publication | undefined>();

  constructor(
    private readonly connection: RTCPeerConnection,
    private readonly mode: Welcome['mode'],
    private readonly slotSources = new Map<string, { id: string; mid: string }>(),
  ) {}

  /** Creates the same slots on a new connection. The leg is the same, so each mid keeps its source. */
  movedTo(connection: RTCPeerConnection): Subscriber {
    const moved = new Subscriber(connection, this.mode, this.slotSources);
    moved.grow({ audio: this.slots.audio.length, video: this.slots.video.length });
    return moved;
  }

  /** As many slots on a new connection, all empty, for a leg that is moving to another server. */
  emptyCopyOn(connection: RTCPeerConnection): Subscriber {
    const copy = new Subscriber(connection, this.mode);
    copy.grow({ audio: this.slots.audio.length, video: this.slots.video.length });
    return copy;
  }

  grow(wanted: Record<Kind, number>): void {
    for (const kind of ['audio', 'video'] as const) {
      const limit = this.mode === 'mixer' ? 1 : MAX_SLOTS;
      while (this.slots[kind].length < Math.min(wanted[kind], limit)) {
        const slot = this.connection.addTransceiver(kind, { direction: 'recvonly' });
        if (kind === 'video') offerDependencyDescriptor(slot);
        this.slots[kind].push(slot);
      }
    }
  }

  fill(mid: string, source: { id: string; mid: string } | undefined): void {
    if (source) this.slotSources.set(mid, source);
    else this.slotSources.delete(mid);
  }

  /** The tracks to play: those of the filled slots, except video that its sender has switched off. */
  tracks(participants: ReadonlyMap<string, Participant>): RemoteTrack[] {
    return [...this.slots.audio, ...this.slots.video].flatMap(
      ({ mid, receiver: { track } }): RemoteTrack[] => {
        const audio = track.kind === 'audio';
        if (audio && this.mode === 'mixer') return [{ participant: undefined, source: 'microphone', track }];
        const slotSource = this.slotSources.get(mid ?? '');
        const sender = slotSource && participants.get(slotSource.id);
        if (!sender) return [];
        if (audio) return [{ participant: sender.id, source: 'microphone', track }];
        const publication =
          sender.publications.find((each) => each.mid === slotSource.mid) ?? this.lastKnown.get(slotSource);
        this.lastKnown.set(slotSource, publication);
        if (sender.muted.video || publication?.enabled === false) return [];
        return [
          { participant: sender.id, source: publication?.source === 'screen' ? 'screen' : 'camera', track },
        ];
      },
    );
  }
}
