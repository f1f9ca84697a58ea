import { overWebRtc } from '../model.ts';

/** 4 rooms of 6 microphones, each to 6 listeners: 7,200 packets/s out. */
export default overWebRtc({ rooms: 4, publishers: 6, viewers: 6, videoKbps: 0 });
