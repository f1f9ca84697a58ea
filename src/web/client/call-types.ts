import type { Participant } from '../api.ts';
import type { CallError } from './error.ts';
import type { AudioOptions, VideoOptions } from './media-options.ts';
import type { RemoteTrack } from './subscriber.ts';

export interface CallOptions {
  /** Weir's URL, such as `https://weir.example`. */
  url: string | URL;
  room: string;
  token?: string;
  name?: string;
  /** Passed to `RTCPeerConnection`. Its `iceServers`, if given, replace those that Weir sends. */
  rtcConfiguration?: RTCConfiguration;
  video?: VideoOptions;
  audio?: AudioOptions;
  /**
   * Called with each transceiver as it is added, on the first connection and on each that replaces it, before
   * any media flows on it. Set encoded transforms here, synchronously. An exception ends the call.
   */
  prepareTransceiver?(transceiver: RTCRtpTransceiver, connection: RTCPeerConnection): void;
  /**
   * Whether elements that play a track are given its successor when the connection is replaced. The default is
   * true. With false, the library touches none of the page's elements, nor their `srcObject` setter.
   */
  keepPlayers?: boolean;
}

export type CallState = 'new' | 'connecting' | 'connected' | 'reconnecting' | 'closed';

export interface CallEvents {
  state: CallState;
  /** A participant has joined or changed. This includes the local participant, whose id is `call.id`. */
  participant: Participant;
  left: Participant;
  track: RemoteTrack;
  trackEnded: RemoteTrack;
  /** The id of the new active speaker. */
  speaker: string;
  /**
   * The room has begun, or ceased, to be recorded. It also fires on joining a room that is being recorded.
   */
  recording: boolean;
  /** The call has ended, and no event follows. The value is undefined if `close()` ended it. */
  close: CallError | undefined;
}

/** Emits one of a call's events. */
export type Emit = <Name extends keyof CallEvents>(name: Name, value: CallEvents[Name]) => void;
