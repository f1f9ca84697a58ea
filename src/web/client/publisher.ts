import type { Publication } from '../api.ts';
import { preferCodec, type VideoOptions } from './media-options.ts';
import { hasTransform } from './transforms.ts';

export type Source = Publication['source'];
/** What the application has published last for each source. */
export type LocalTracks = ReadonlyMap<Source, MediaStreamTrack | null>;

/**
 * A camera's simulcast encodings, smallest first. Browsers encode one only if the picture's shorter side has
 * at least `from` pixels.
 */
const LAYERS: { from: number; encoding: RTCRtpEncodingParameters }[] = [
  { from: 540, encoding: { rid: 'q', scaleResolutionDownBy: 4 } },
  { from: 270, encoding: { rid: 'h', scaleResolutionDownBy: 2 } },
  { from: 0, encoding: { rid: 'f', scaleResolutionDownBy: 1 } },
];

/** The sending m-lines: one for each source, added when first used and kept from then on. */
export class Publisher {
  private readonly transceivers = new Map<Source, RTCRtpTransceiver>();
  /** The encodings with which the camera's m-line was added. */
  private cameraEncodings: RTCRtpEncodingParameters[] | undefined;
  /** The encodings that nobody watches, as "mid rid". */
  private readonly unwatched = new Set<string>();
  private applied: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly connection: RTCPeerConnection,
    private readonly simulcast: boolean,
    private readonly video: VideoOptions = {},
  ) {}

  async set(source: Source, track: MediaStreamTrack | null): Promise<void> {
    const transceiver = this.transceivers.get(source);
    if (transceiver) return transceiver.sender.replaceTrack(track);
    if (!track) return;
    if (source === 'camera') this.cameraEncodings = this.encodingsFor(track);
    this.add(source, track);
  }

  /**
   * The same m-lines on a new connection, stopped ones included. Weir knows a source by its place among them.
   */
  copyOn(connection: RTCPeerConnection, tracks: LocalTracks, simulcast = this.simulcast): Publisher {
    const copy = new Publisher(connection, simulcast, this.video);
    if (simulcast === this.simulcast) copy.cameraEncodings = this.cameraEncodings;
    for (const [source, { receiver }] of this.transceivers)
      copy.add(source, tracks.get(source) ?? receiver.track.kind);
    return copy;
  }

  transformedSources(): Source[] {
    return [...this.transceivers].flatMap(([source, { sender }]) => (hasTransform(sender) ? source : []));
  }

  describe(): Publication[] {
    return [...this.transceivers].flatMap(([source, { mid, sender }]) =>
      mid === null ? [] : [{ mid, source, enabled: sender.track?.enabled ?? false }],
    );
  }

  /**
   * Stops or restarts one encoding at Weir's request. This replaces RTCP PAUSE and RESUME (RFC 7728), which
   * browsers lack.
   */
  setActive(mid: string, rid: string | undefined, active: boolean): void {
    this.unwatched[active ? 'delete' : 'add'](`${mid} ${rid ?? ''}`);
    this.apply();
  }

  activateAll(): void {
    this.unwatched.clear();
    this.apply();
  }

  /**
   * Applies the `active` flags to the senders. It is also called after each renegotiation, which can undo
   * them.
   */
  apply(): void {
    for (const transceiver of this.transceivers.values()) {
      this.applied = this.applied.then(() => this.applyTo(transceiver)).catch(() => {});
    }
  }

  private add(source: Source, trackOrKind: MediaStreamTrack | string): void {
    const sendEncodings = source === 'camera' ? this.cameraEncodings : undefined;
    const added = this.connection.addTransceiver(trackOrKind, { direction: 'sendonly', sendEncodings });
    if (added.receiver.track.kind === 'video' && this.video.codec) preferCodec(added, this.video.codec);
    this.transceivers.set(source, added);
  }

  /** Chromium sends VP9 as simulcast only if each encoding names a scalability mode. */
  private encodingsFor(track: MediaStreamTrack): RTCRtpEncodingParameters[] | undefined {
    const { codec, scalabilityMode = codec === 'vp9' || codec === 'av1' ? 'L1T3' : undefined } = this.video;
    const isSpatial = scalabilityMode !== undefined && !scalabilityMode.startsWith('L1');
    const layers = this.simulcast && !isSpatial ? layersFor(track) : undefined;
    return scalabilityMode ? (layers ?? [{}]).map((layer) => ({ ...layer, scalabilityMode })) : layers;
  }

  private async applyTo({ mid, sender }: RTCRtpTransceiver): Promise<void> {
    const parameters = sender.getParameters();
    const stale = parameters.encodings.filter(
      ({ rid = '', active = true }) => active === this.unwatched.has(`${mid} ${rid}`),
    );
    for (const encoding of stale) encoding.active = encoding.active === false;
    if (stale.length > 0) await sender.setParameters(parameters);
  }
}

function layersFor(track: MediaStreamTrack): RTCRtpEncodingParameters[] | undefined {
  const { width = 0, height = 0 } = track.getSettings();
  const layers = LAYERS.filter(({ from }) => Math.min(width, height) >= from);
  return layers.length > 1 ? layers.map(({ encoding }) => encoding) : undefined;
}
