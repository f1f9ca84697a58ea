import type { Welcome } from '../api.ts';
import { withAudioNack } from './audio-nack.ts';
import type { CallOptions } from './call-types.ts';
import { setAnswer, setOffer } from './media-options.ts';
import type { Publisher } from './publisher.ts';
import type { Subscriber } from './subscriber.ts';
import { hasTransform, watchEncodedStreams, withoutAudioRed } from './transforms.ts';

/** A peer connection, with its sending and receiving m-lines. */
export class Media {
  readonly connection: RTCPeerConnection;
  /** Each is absent until the connection is set up, and then if the join token does not allow it. */
  publisher: Publisher | undefined;
  subscriber: Subscriber | undefined;

  /** `onFailure` is called if the application fails to prepare a transceiver. */
  constructor(
    private readonly options: CallOptions,
    private readonly onFailure: (error: Error) => void,
  ) {
    const connection = new RTCPeerConnection({ bundlePolicy: 'max-bundle', ...options.rtcConfiguration });
    // This is done on the connection itself, so that it comes before any wrapper of the application's.
    const add = connection.addTransceiver.bind(connection);
    connection.addTransceiver = (...parameters) => this.prepare(add(...parameters));
    this.connection = connection;
  }

  /** The latest offer. It needs no candidates: Weir is ICE-lite, and learns the address from the checks. */
  get offer(): string {
    const sdp = withAudioNack(this.connection.localDescription?.sdp ?? '');
    const transformsAudio = this.transformed().some((each) => each === 'microphone' || each === 'audio');
    return transformsAudio ? withoutAudioRed(sdp) : sdp;
  }

  /** Call this once the m-lines are added. `onOfferNeeded` is then called at least once. */
  start({ iceServers }: Welcome, onOfferNeeded: () => void): void {
    const { connection } = this;
    if (iceServers.length > 0 && !this.options.rtcConfiguration?.iceServers) {
      connection.setConfiguration({ ...connection.getConfiguration(), iceServers });
    }
    // An offer must have at least one m-line.
    if (connection.getTransceivers().length === 0)
      connection.addTransceiver('audio', { direction: 'inactive' });
    connection.addEventListener('negotiationneeded', onOfferNeeded);
  }

  makeOffer(): Promise<void> {
    return setOffer(this.connection, this.options.audio);
  }

  takeAnswer(sdp: string): Promise<void> {
    return setAnswer(this.connection, sdp, this.options.audio);
  }

  /** Whether this is the connection to which Weir gave that ICE username fragment. */
  hasRemoteUfrag(ufrag: string | undefined): boolean {
    return this.connection.remoteDescription?.sdp.includes(`a=ice-ufrag:${ufrag}\r`) ?? false;
  }

  /** Whether a source or a kind of slot has an encoded transform on `old`, and none here. */
  lacksTransformsOf(old: Media): boolean {
    const kept = this.transformed();
    return old.transformed().some((each) => !kept.includes(each));
  }

  /** The sources that are sent through a transform, and the kinds that are received through one. */
  private transformed(): string[] {
    const sources = this.publisher?.transformedSources() ?? [];
    const kinds = this.connection
      .getTransceivers()
      .filter(({ direction, receiver }) => direction === 'recvonly' && hasTransform(receiver))
      .map(({ receiver }) => receiver.track.kind);
    return [...sources, ...kinds];
  }

  private prepare(transceiver: RTCRtpTransceiver): RTCRtpTransceiver {
    watchEncodedStreams(transceiver.sender);
    watchEncodedStreams(transceiver.receiver);
    try {
      this.options.prepareTransceiver?.(transceiver, this.connection);
      return transceiver;
    } catch (error) {
      // The transceiver has its track already, and must not be negotiated as it is.
      this.connection.close();
      this.onFailure(error instanceof Error ? error : new Error(String(error)));
      throw error;
    }
  }
}
