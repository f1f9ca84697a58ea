import { overWebRtc } from '../model.ts';

/** 20 rooms of one publisher and one viewer: about 4,000 packets/s out. */
export default overWebRtc({ rooms: 20, publishers: 1, viewers: 1, videoKbps: 1200 });
