import { overWebRtc } from '../model.ts';

/** 8 cameras and microphones, each to 8 viewers: about 11,000 packets/s out. */
export default overWebRtc({ rooms: 1, publishers: 8, viewers: 8, videoKbps: 1000 });
