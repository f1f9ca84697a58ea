import type { Welcome } from '../api.ts';
import { withAudioNack } from './audio-nack.ts';
import type { CallOptions } from './call-types.ts';
import { setAnswer, setOffer } from './media-options.ts';
import type { Publisher } from './publisher.ts';
import type { Subscriber } from './subscriber.ts';

/** A peer connection, with its sending and receiving m-lines. */
export class Media {
  readonly connection: RTCPeerConnection;
  /** Each is absent until the connection is set up, and then if the join token does not allow it. */
  publisher: Publisher | undefined;
  subscriber: Subscriber | undefined;

  constructor(private readonly options: CallOptions) {
    this.connection = new RTCPeerConnection({ bundlePolicy: 'max-bundle', ...options.rtcConfiguration });
  }

  /** The latest offer. It needs no candidates: Weir is ICE-lite, and learns the address from the checks. */
  get offer(): string {
    return withAudioNack(this.connection.localDescription?.sdp ?? '');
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
}
