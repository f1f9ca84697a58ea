import { randomBytes } from 'node:crypto';
import { STUN_BINDING, writeStun } from '../../src/wire/stun.ts';

const OFFER = `v=0
o=- 1 1 IN IP4 127.0.0.1
s=-
t=0 0
m=audio 9 UDP/TLS/RTP/SAVPF 0
c=IN IP4 0.0.0.0
a=mid:0
a=rtcp-mux
a=ice-ufrag:peer
a=ice-pwd:${'p'.repeat(24)}
a=setup:active
a=fingerprint:sha-256 ${Array(32).fill('AB').join(':')}
`;

/** Makes a WebRTC leg in a new room of a real server. Resolves with it, its path and its ICE credentials. */
export async function webrtcLeg(weir, body = {}) {
  const room = await weir.createRoom({ mode: 'sfu' });
  const leg = await weir.createLeg(room, { sdp: OFFER, ...body });
  const [ufrag, password] = ['ufrag', 'pwd'].map(
    (name) => new RegExp(`a=ice-${name}:(\\S+)`).exec(leg.sdp)[1],
  );
  return { ...leg, path: `/v1/rooms/${room}/legs/${leg.id}`, ufrag, password };
}

/** A connectivity check for such a leg. */
export function iceCheck({ ufrag, password }) {
  const fields = { username: `${ufrag}:peer`, priority: 1, iceControlling: 1n, useCandidate: true };
  return writeStun(
    { class: 'request', method: STUN_BINDING, transactionId: randomBytes(12), ...fields },
    password,
  );
}
