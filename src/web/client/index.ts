export type { Participant, Permission, Publication } from '../api.ts';
export { Call } from './call.ts';
export type { CallEvents, CallOptions, CallState } from './call-types.ts';
export type { Channel, ChannelData, ChannelEvents, ChannelOptions } from './channel.ts';
export { CallError } from './error.ts';
export type { AudioOptions, VideoOptions } from './media-options.ts';
export type { PreferredLayer } from './preferences.ts';
export type { Source } from './publisher.ts';
export type { RemoteTrack } from './subscriber.ts';
