import { expect, test } from 'vitest';
import { writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { readRtp } from '../support/packets.ts';
import { SimRoom, vp8 } from '../support/sim-room.ts';
import { openLink, simTransport } from '../support/sim-transport.ts';
import { asSlots, camera, steps } from '../support/sim-video.ts';

test('over SRTP, resends, refills and pauses never give one index two contents', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const crypto = `crypto:1 AEAD_AES_128_GCM inline:${Buffer.alloc(28, 7).toString('base64')}`;
  const bob = asSlots(room.join('bob', vp8('recvonly', crypto).replace('RTP/AVPF', 'RTP/SAVPF')));
  // Bob's socket hands what it gets to a real link, which decrypts it and seals his RTCP.
  const { sdes } = bob.negotiation.leg.links[0].channels[0];
  const channels = [{ id: 'main', sdes: { ...sdes, localKey: sdes.remoteKey, remoteKey: sdes.localKey } }];
  const remote = { address: bob.address, port: 5004 };
  const link = openLink(simTransport(room.network, { address: '10.0.0.2' }), { remote, channels });
  const wire = [];
  let losing = true;
  bob.endpoint.onPacket = ({ bytes, from }) => {
    if (from.address !== room.address) return bob.send(bytes);
    if (bytes[1] >= 192 && bytes[1] <= 223) return;
    wire.push(bytes);
    if (!losing || wire.length % 4 !== 2) bob.endpoint.send(bytes, link.at);
  };
  const askForAll = () => {
    const sequences = [...new Set(wire.map((bytes) => bytes.readUInt16BE(2)))];
    losing = false;
    link.channel.sendRtcp(
      writeRtcp([
        { type: 'rr', ssrc: 9, blocks: [] },
        { type: 'nack', ssrc: 9, media: 100, sequences },
      ]),
      0,
    );
    room.run(20);
    losing = true;
  };

  for (const [index, id] of ['alice', 'carol'].entries()) {
    const source = room.join(id, vp8('sendonly'));
    const video = camera(source, { ssrc: index + 1 });
    for (const change of [() => source.set({ mute: true }), () => source.leave()]) {
      source.set({ mute: false });
      video.active = true;
      room.run(600);
      video.active = false;
      askForAll();
      change();
      askForAll();
    }
  }

  const indices = new Set(wire.map((bytes) => bytes.readUInt16BE(2)));
  expect(wire.length).toBe(2 * indices.size);
  expect(new Set(wire.map((bytes) => bytes.toString('hex'))).size).toBe(indices.size);
  const received = link.rtp.map((bytes) => readRtp(bytes).sequence).sort((a, b) => a - b);
  expect([received.length, steps(received)]).toEqual([indices.size, [1]]);
  expect(bob.stats().drops).toEqual({});
});
