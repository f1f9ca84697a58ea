import { expect, it } from 'vitest';
import { renegotiate, writeSdp } from '../../src/negotiation/index.ts';
import { open, sdp } from '../negotiation/support.ts';
import { hex } from '../support/packets.ts';
import { line, pcmu, SimRoom } from '../support/sim-room.ts';

const t38 = (rate) =>
  line('image PORT udptl t38', `T38MaxBitRate:${rate}`, 'candidate:1 1 udp 1 10.1.0.0 1 typ host');
/** UDPTL starts with a sequence number, so its first byte may look like that of STUN, DTLS, RTP or RTCP. */
const DATAGRAMS = ['0001 0102 0000', '1600 0106 0000', '8000 0102 0000', '80c8 0102 0000', 'ff'].map(hex);

function patch(client, request) {
  client.apply(renegotiate(client.negotiation, request, client.room.contextFor(client)));
  return writeSdp(client.negotiation, client.ports);
}

function relayed(from, to) {
  const got = [];
  to.endpoint.onPacket = ({ bytes }) => got.push(bytes);
  for (const bytes of DATAGRAMS) from.send(bytes);
  from.room.run(10);
  return got;
}

it('a call switches to fax and back, with attributes and datagrams passed end to end', () => {
  const room = new SimRoom();
  const [alice, bob] = [room.join('alice', pcmu()), room.join('bob', pcmu())];
  alice.renegotiate(t38(14400));
  const offer = patch(bob, { offer: { codecs: [] } });
  expect(offer).toMatch(/m=audio 0 .*m=image [1-9]\d* udptl t38\r\na=mid:1\r\na=T38MaxBitRate:14400\r\n$/s);
  patch(bob, { sdp: bob.sdp(['m=audio 0 RTP/AVPF 0', t38(9600)]) });
  expect(patch(alice, { sdp: alice.sdp(t38(14400)) })).toMatch(/udptl t38\r\na=T38MaxBitRate:9600\r\n$/);
  expect([relayed(alice, bob), relayed(bob, alice)]).toEqual([DATAGRAMS, DATAGRAMS]);
  expect(alice.stats().opaque).toEqual([{ flow: 'image udptl', peer: 'bob', received: 5, sent: 5 }]);
  expect(room.metric('weir_opaque_packets_total')).toBe(10);

  for (const client of [alice, bob]) client.renegotiate(pcmu());
  const got = [];
  bob.endpoint.onPacket = ({ bytes }) => got.push(bytes);
  alice.stream({ count: 3 });
  room.run(70);
  expect(got.filter((bytes) => bytes[1] === 0)).toHaveLength(3);
});

it('relays nothing for a stranger, a muted leg, a leg on hold or a leg that has left', () => {
  const room = new SimRoom();
  const [alice, bob] = [room.join('alice', t38(1)), room.join('bob', t38(1))];
  const stranger = room.network.endpoint('10.9.9.9', 5004);
  expect(relayed({ room, send: (bytes) => stranger.send(bytes, alice.weir) }, bob)).toEqual([]);
  alice.set({ mute: true });
  expect([relayed(alice, bob), relayed(bob, alice)]).toEqual([[], DATAGRAMS]);
  alice.renegotiate(`${t38(1)}\r\na=sendonly`);
  expect(relayed(bob, alice)).toEqual([]);
  alice.set({ mute: false });
  bob.leave();
  expect(relayed(alice, bob)).toEqual([]);
  expect(alice.stats().drops).toEqual({ 'unknown-source': 5, 'no-opaque-peer': 10 });
});

it('goes on after a restart', () => {
  const before = new SimRoom({ storing: 1 });
  for (const id of ['alice', 'bob']) before.join(id, t38(1));
  before.run(100);
  expect(relayed(...before.restarted().clients.values())).toEqual(DATAGRAMS);
});

it('relays the RTCP port of real-time text too', () => {
  const room = new SimRoom();
  const text = line('text PORT RTP/AVP 98', 'rtpmap:98 t140/1000');
  const [alice, bob] = [room.join('alice', text), room.join('bob', text)];
  const [from, to] = [alice, bob].map(({ address }) => room.network.endpoint(address, 5005));
  from.send(DATAGRAMS[3], { ...alice.weir, port: alice.weir.port + 1 });
  expect(relayed(alice, bob)).toEqual(DATAGRAMS);
  expect(to.take().map(({ bytes }) => bytes)).toEqual([DATAGRAMS[3]]);
});

const FAX = 'm=image 5008 udptl t38';

it.each([
  ['in a mixer', [FAX], {}, { mode: 'mixer' }],
  ['on the shared port', [FAX], { port: 'shared' }, {}],
  ['on a third leg', [FAX], {}, { others: [open(sdp(FAX)).state, open(sdp(FAX)).state] }],
  ['with a host name', [FAX, 'c=IN IP4 fax.example'], {}, {}],
  ['with a control character', [FAX, 'a=x:\u0085m=audio'], {}, {}],
])('rejects the line %s, and keeps the audio', (_, lines, request, overrides) => {
  const leg = open({ sdp: sdp('m=audio 5004 RTP/AVP 0', lines), ...request }, overrides);
  expect([leg.media[1], leg.sections.length]).toEqual(['m=image 0 udptl t38\r\n', 1]);
});
