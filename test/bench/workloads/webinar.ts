import { overWebRtc } from '../model.ts';

/** One camera and microphone to 60 viewers: about 12,000 packets/s out. */
export default overWebRtc({ rooms: 1, publishers: 1, viewers: 60, videoKbps: 1200 });
