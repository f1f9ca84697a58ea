import { expect, test } from 'vitest';
import { line, SimRoom } from '../support/sim-room.ts';
import { runs, simulcast } from '../support/sim-video.ts';

const av1 = (...more) =>
  line('video PORT RTP/AVPF 96', 'rtcp-mux', 'rtpmap:96 AV1/90000', 'rtcp-fb:96 nack pli', ...more);
const BYTES = { q: 100, h: 300, f: 900 };

/** AV1 simulcast whose payloads state no size. `gaps` gives each layer's time between frames, in ms. */
function publish(gaps) {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', av1('sendonly', ...simulcast(...Object.keys(gaps))));
  const bob = room.join('bob', av1('recvonly'));
  const layers = Object.entries(gaps).map(([rid, gap], index) => {
    const layer = { ssrc: index + 1, sequence: 0, needsKey: true };
    layer.stop = room.network.every(gap, () => {
      const payload = Buffer.alloc(BYTES[rid], layer.needsKey ? 0x18 : 0x10);
      const { ssrc, sequence } = layer;
      const extensions = { 2: Buffer.from(rid) };
      alice.sendRtp({ ssrc, sequence, timestamp: 90 * gap * sequence, payloadType: 96, extensions, payload });
      Object.assign(layer, { needsKey: false, sequence: sequence + 1 });
    });
    return layer;
  });
  alice.onRtcp = ({ packets }) => {
    for (const { type, media } of packets) if (type === 'pli') layers[media - 1].needsKey = true;
  };
  const sizesDuring = (ms) => {
    bob.clear();
    room.run(ms);
    return runs(bob.rtp.map(({ payload }) => payload.length));
  };
  return { room, alice, bob, layers, sizesDuring };
}

test.each(['qhf', 'fhq', 'hfq', 'fqh'])('layers that state no size, listed as %s, rank by rate', (order) => {
  const { room, bob, sizesDuring } = publish(Object.fromEntries([...order].map((rid) => [rid, 40])));
  room.run(2000);
  expect(sizesDuring(1000)).toEqual([BYTES.f]);
  for (const [spatial, bytes] of Object.values(BYTES).entries()) {
    bob.set({ preferredLayer: { spatial } });
    expect(sizesDuring(1000).at(-1)).toBe(bytes);
  }
});

test.each([1000, 2000, 5000])('a slide with a frame every %d ms stays on its large layer', (gap) => {
  const { room, alice, sizesDuring } = publish({ q: gap, f: gap });
  room.run(3 * gap + 10);
  const requests = alice.got('pli').length;
  expect(sizesDuring(60_000)).toEqual([BYTES.f]);
  expect(alice.got('pli')).toHaveLength(requests);
  expect(room.eventsOf('encoding.changed')).toMatchObject([{ rid: 'q', active: false }]);
});

test('a slow layer beside a faster one is live until it misses three frames', () => {
  const { room, layers, sizesDuring } = publish({ q: 350, f: 1000 });
  room.run(5000);
  expect(sizesDuring(20_000)).toEqual([BYTES.f]);
  layers[1].stop();
  expect(sizesDuring(4000).at(-1)).toBe(BYTES.q);
});
