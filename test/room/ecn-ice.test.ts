import { expect, test } from 'vitest';
import { CE, ECT0, ECT1, NOT_ECT } from '../../src/wire/datagram.ts';
import { parseStun, STUN_BINDING, writeStun } from '../../src/wire/stun.ts';
import { pcmu, SimRoom } from '../support/sim-room.ts';
import { joinWebRtc } from '../support/sim-webrtc.ts';

test('with method ice, the peer checks its direction by STUN and Weir probes its own by RTP', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const bob = joinWebRtc(room, 'bob', [
    pcmu('ecn-capable-rtp: ice', 'rtcp-fb:* nack ecn', 'rtcp-xr:ecn-sum'),
  ]);
  room.run(1000);

  const { ufrag, password } = bob.negotiation.leg.links[0].ice.local;
  const { onPacket } = bob.endpoint;
  const echoes = [];
  bob.endpoint.onPacket = (packet) => {
    const check = parseStun(packet.bytes)?.ecnCheck;
    if (check) echoes.push([check.echo, packet.ecn]);
    else onPacket(packet);
  };
  const request = { class: 'request', method: STUN_BINDING, transactionId: Buffer.alloc(12) };
  bob.endpoint.send(
    writeStun({ ...request, username: `${ufrag}:peer`, ecnCheck: {} }, password),
    bob.weir,
    ECT1,
  );
  bob.stream({ ssrc: 2, count: 10, ecn: (sent) => (sent === 5 ? CE : ECT1) });
  room.join('alice', pcmu()).stream();
  room.run(1000);
  expect(echoes).toEqual([[ECT1, NOT_ECT]]);
  expect(bob.got('ecn').at(-1)).toMatchObject({ media: 2, counters: { ce: 1 } });

  const marked = () => bob.rtp.filter(({ ecn }) => ecn === ECT0).length;
  expect(marked()).toBe(Math.floor(bob.rtp.length / 10));
  const { ssrc: media, sequence: highestSequence } = bob.rtp.at(-1);
  const counters = {
    ect0: marked(),
    ect1: 0,
    ce: 0,
    notEct: bob.rtp.length - marked(),
    lost: 0,
    duplicates: 0,
  };
  bob.report(2, [], { type: 'ecn', ssrc: 2, media, highestSequence, counters });
  room.run(100);
  bob.clear();
  room.run(200);
  expect([bob.stats().sessions[0].ecn.send, marked()]).toEqual(['active', 10]);
});
