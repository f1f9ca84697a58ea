import { describe, expect, test } from 'vitest';
import { DependencyDescriptor } from '../../src/wire/dependency-descriptor.ts';
import { star } from '../support/sim-cascade.ts';
import { joinViewer } from '../support/sim-congestion.ts';
import { SimRoom } from '../support/sim-room.ts';
import { DESCRIPTOR, DESCRIPTOR_ID, picturesOf, scalableCamera, videoLine } from '../support/sim-scalable.ts';
import { asSlots, camera, readVp8, runs, steps } from '../support/sim-video.ts';

const broken = (viewer) =>
  picturesOf(viewer.rtp)
    .filter(({ whole }) => !whole)
    .map(({ number }) => number);
const frameNumber = ({ extensions }) => extensions[DESCRIPTOR_ID].readUInt16BE(1);

function sendTmmbr(viewer, bitrate) {
  viewer.report(9, [], {
    type: 'tmmbr',
    ssrc: 9,
    entries: [{ ssrc: viewer.rtp[0].ssrc, bitrate, overhead: 40 }],
  });
}

function conference(
  codec,
  {
    room = new SimRoom({ mode: 'sfu' }),
    far = room,
    keyOnly = false,
    viewer = [DESCRIPTOR, 'rtcp-fb:96 ccm tmmbr'],
  } = {},
) {
  const alice = room.join('alice', videoLine(codec, 'sendonly', DESCRIPTOR));
  const bob = far.join('bob', videoLine(codec, 'recvonly', ...viewer));
  room.run(100);
  const camera = scalableCamera(alice, { vp9: codec === 'VP9', keyOnly });
  room.run(1010);
  /** The highest layers that bob gets in the second half of the next 2 s. */
  const settled = () => {
    room.run(2000);
    const last = picturesOf(bob.rtp).filter(({ number }) => number > camera.picture - 25);
    return ['spatial', 'temporal'].map((name) => Math.max(...last.map((picture) => picture[name])));
  };
  const prefer = (spatial, temporal) => {
    bob.set({ preferredLayer: { spatial, temporal } });
    return settled();
  };
  return { room, alice, bob, camera, settled, prefer };
}

describe.each([
  ['VP9', 'VP9'],
  ['AV1 by its dependency descriptor', 'AV1'],
  ['encrypted VP8 by its dependency descriptor', 'VP8'],
])('%s', (_, codec) => {
  test('every picture can be decoded through a switch from each layer to each other', () => {
    const { bob, prefer } = conference(codec);
    const all = [0, 1, 2].flatMap((spatial) => [0, 1, 2].map((temporal) => [spatial, temporal]));
    for (const [index, from] of all.entries())
      for (const to of all.slice(index + 1).filter((_, at) => (at + index) % 3 === 0 || index === 0))
        expect([prefer(...from), prefer(...to)]).toEqual([from, to]);
    expect(broken(bob)).toEqual([]);
    expect(steps(bob.rtp.map(({ sequence }) => sequence))).toEqual([1]);
  });

  test('only a larger picture costs a key frame, and switches show in events, statistics and metrics', () => {
    const { room, bob, camera, prefer } = conference(codec);
    const before = camera.keyFrames;
    prefer(0, 0);
    prefer(0, 2);
    expect(camera.keyFrames).toBe(before);
    prefer(1, 1);
    expect(camera.keyFrames).toBe(before + 1);
    expect(bob.stats().routes).toMatchObject([{ layer: { spatial: 1, temporal: 1 } }]);
    expect(room.eventsOf('route.switched').at(-1)).toMatchObject({ leg: 'bob', spatial: 1, temporal: 1 });
    expect(room.metric('weir_layer_switches_total')).toBe(2);
  });

  test('dropped pictures keep their numbers, because references are differences between them', () => {
    const { bob, prefer } = conference(codec);
    prefer(1, 0);
    const read = codec === 'VP9' ? ({ payload }) => payload.readUInt16BE(1) : frameNumber;
    const numbers = picturesOf(bob.rtp)
      .slice(-5)
      .map(({ parts }) => read(parts[0]));
    expect(steps(numbers, 15)).toEqual([codec === 'VP9' ? 4 : 12]);
  });

  test('a packet that is resent after a switch is the one first sent', () => {
    const { room, bob, prefer } = conference(codec);
    prefer(1);
    const last = picturesOf(bob.rtp).at(-1).parts;
    sendTmmbr(bob, 120_000);
    room.run(100);
    expect(picturesOf(bob.rtp).at(-1).spatial).toBe(0);
    bob.clear();
    bob.report(9, [], {
      type: 'nack',
      ssrc: 9,
      media: last[0].ssrc,
      sequences: last.map((each) => each.sequence),
    });
    room.run(5);
    const fields = ({ sequence, marker, payload, extensions }) => ({ sequence, marker, payload, extensions });
    expect(bob.rtp.slice(0, 3).map(fields)).toEqual(last.map(fields));
  });

  test('packets that the publisher repairs complete their pictures', () => {
    const { bob, camera, prefer, settled } = conference(codec);
    prefer(1);
    const until = camera.picture + 40;
    camera.lose = ({ picture, spatial, end }) => picture < until && picture % 5 === 0 && spatial > 0 && end;
    settled();
    expect(broken(bob)).toEqual([]);
  });

  test('the sender may drop its largest layer, and a viewer on a far relay chooses for itself', () => {
    const { east, west } = star('sfu');
    const { bob, camera, prefer, settled } = conference(codec, { room: east, far: west });
    expect([prefer(0, 1), prefer()]).toEqual([
      [0, 1],
      [2, 2],
    ]);
    camera.top = 1;
    expect(settled()).toEqual([1, 2]);
    expect(bob.stats().routes).toMatchObject([{ layer: { spatial: 1 } }]);
    expect(broken(bob)).toEqual([]);
  });

  test('a late viewer that starts from kept packets gets only its own layers', () => {
    const { room, alice } = conference(codec);
    alice.onRtcp = undefined;
    const options = { preferredLayer: { spatial: 1 } };
    const carol = room.join('carol', videoLine(codec, 'recvonly', DESCRIPTOR), { options });
    room.run(3000);
    const pictures = picturesOf(carol.rtp);
    expect(pictures.length).toBeGreaterThan(90);
    expect(pictures.filter(({ whole, spatial }) => !whole || spatial !== 1)).toEqual([]);
  });

  test('layers are chosen in a mixer room too', () => {
    const { bob, prefer } = conference(codec, { room: new SimRoom({ mode: 'mixer' }) });
    for (const layer of [
      [0, 1],
      [2, 0],
      [1, 2],
    ])
      expect(prefer(...layer)).toEqual(layer);
    expect(broken(bob)).toEqual([]);
  });

  test.each(['alice', 'bob'])('the chosen layers go on after a hold by %s', (id) => {
    const { room, bob, prefer, settled } = conference(codec);
    prefer(1, 1);
    const holder = room.clients.get(id);
    holder.renegotiate(videoLine(codec, 'inactive', DESCRIPTOR));
    room.run(1000);
    holder.renegotiate(videoLine(codec, id === 'bob' ? 'recvonly' : 'sendonly', DESCRIPTOR));
    bob.clear();
    expect(settled()).toEqual([1, 1]);
    expect(broken(bob)).toEqual([]);
  });

  test('a rate limit chooses the layers that fit', () => {
    const { bob, settled } = conference(codec);
    const limit = (bitrate) => {
      sendTmmbr(bob, bitrate);
      settled();
      return settled();
    };
    expect([340_000, 60_000, 2_000_000].map(limit)).toEqual([
      [1, 2],
      [0, 1],
      [2, 2],
    ]);
    expect(broken(bob)).toEqual([]);
  });
});

describe.each(['VP9', 'AV1'])('%s in L3T3_KEY', (codec) => {
  test('a viewer gets lower layers only in key pictures, and changes size at one', () => {
    const { bob, camera, prefer } = conference(codec, { keyOnly: true });
    const before = camera.keyFrames;
    for (const layer of [
      [1, 2],
      [1, 0],
      [0, 1],
      [2, 2],
      [0, 0],
    ])
      expect(prefer(...layer)).toEqual(layer);
    expect(camera.keyFrames).toBe(before + 4);
    expect(broken(bob)).toEqual([]);
    expect(steps(bob.rtp.map(({ sequence }) => sequence))).toEqual([1]);
  });

  test('a viewer changes size at a key frame whose first packet had to be repaired', () => {
    const { room, bob, camera, prefer } = conference(codec, { keyOnly: true });
    camera.lose = ({ key }) => key;
    for (const spatial of [0, 2, 1]) {
      const before = camera.keyFrames;
      expect([prefer(spatial, 2), camera.keyFrames]).toEqual([[spatial, 2], before + 1]);
    }
    room.run(10);
    expect(picturesOf(bob.rtp).slice(-45)).toMatchObject(Array(45).fill({ whole: true, spatial: 1 }));
  });

  test('a viewer gets the next layer soon after the sender stops its largest', () => {
    const { bob, camera, settled } = conference(codec, { keyOnly: true });
    const before = camera.keyFrames;
    camera.top = 1;
    expect(settled()).toEqual([1, 2]);
    expect(camera.keyFrames).toBe(before + 1);
    expect(steps(picturesOf(bob.rtp).map(({ number }) => number)).at(-1)).toBeLessThan(8);
    expect(broken(bob)).toEqual([]);
  });

  test('a rate limit counts only the layer that is sent', () => {
    const { bob, settled } = conference(codec, { keyOnly: true });
    sendTmmbr(bob, 260_000);
    settled();
    expect(settled()).toEqual([2, 1]);
  });
});

test.each([
  [false, [0b111_111_111, 0b000_011_011, 0b000_000_001, 0b111_111_111]],
  [true, [0b111_000_000, 0b000_011_000, 0b000_000_001, 0b111_000_000]],
])('the descriptor names the decode targets that a viewer is sent, with K-SVC %s', (keyOnly, expected) => {
  const { room, bob, prefer } = conference('AV1', { keyOnly });
  const reader = new DependencyDescriptor();
  const statements = () => {
    let structure = reader.attached;
    return bob.rtp.flatMap((packet) => {
      const value = packet.extensions[DESCRIPTOR_ID];
      expect(reader.read(value, 0, value.length, structure)).toBe(true);
      structure = reader.attached ?? structure;
      return reader.statesTargets ? [{ ...packet, active: reader.activeTargets }] : [];
    });
  };
  const activeAt = (layer) => prefer(...layer) && statements().at(-1).active;
  expect([[], [1, 1], [0, 0], []].map(activeAt)).toEqual(expected);
  expect(statements().length).toBeLessThan(25);

  prefer(2, 0);
  const { ssrc, sequence, bytes } = statements().at(-1);
  bob.clear();
  bob.report(9, [], { type: 'nack', ssrc: 9, media: ssrc, sequences: [sequence] });
  room.run(1);
  expect(bob.rtp[0].bytes).toEqual(bytes);
});

test('congestion control takes a viewer down to the size that fits, and up again', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', videoLine('VP8', 'sendonly', DESCRIPTOR));
  const bob = joinViewer(room, 'bob', 'ccfb', { attributes: [DESCRIPTOR] });
  scalableCamera(alice);
  const sizeAt = (rate) => {
    bob.downlink.set({ rate });
    room.run(25_000);
    return bob.stats().routes[0].layer.spatial;
  };
  expect([170_000, 3_000_000].map(sizeAt)).toEqual([0, 2]);
});

test('a viewer that lacks the descriptor gets the base layer of AV1', () => {
  const { bob, settled } = conference('AV1', { viewer: [] });
  expect(settled()).toEqual([0, 2]);
  expect(broken(bob)).toEqual([]);
});

test('frame numbers keep rising when a slot changes to a source whose numbers are behind', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const bob = asSlots(room.join('bob', videoLine('AV1', 'recvonly', DESCRIPTOR)));
  for (const [id, first] of [
    ['alice', 9000],
    ['carol', 100],
  ]) {
    const publisher = room.join(id, videoLine('AV1', 'sendonly', DESCRIPTOR));
    const camera = scalableCamera(publisher, { ssrc: first, frameNumber: first });
    room.run(1000);
    camera.stop();
    publisher.leave();
  }
  const numbers = runs(bob.rtp.map(frameNumber));
  expect(numbers.length).toBeGreaterThan(120);
  expect(steps(numbers)).toEqual([1]);
});

describe.each([
  ['AV1', [[16, frameNumber]]],
  [
    'VP9',
    [
      [15, ({ payload }) => payload.readUInt16BE(1)],
      [8, ({ payload }) => payload[4]],
    ],
  ],
  ['VP8', [[15, (packet) => readVp8(packet).pictureId]]],
])("%s's numbers rise when a slot gets a source whose own are behind", (codec, counters) => {
  const media = (direction) => videoLine(codec, direction, DESCRIPTOR);
  const film = (client, ssrc, first) =>
    codec === 'VP8'
      ? camera(client, { ssrc, pictureId: first })
      : scalableCamera(client, { ssrc, frameNumber: first, picture: first, vp9: codec === 'VP9' });
  function expectRise(before, after) {
    for (const [bits, read] of counters) {
      const step = (read(after) - read(before)) & (2 ** bits - 1);
      expect(step).toSatisfy((value) => value > 0 && value < 2 ** (bits - 1));
    }
  }
  function call(ms) {
    const room = new SimRoom({ mode: 'sfu', storing: 1 });
    const alice = room.join('alice', media('sendonly'));
    const bob = asSlots(room.join('bob', media('recvonly')));
    const source = film(alice, 1, 9000);
    room.run(ms);
    source.stop();
    return { room, alice, bob, last: bob.rtp.at(-1) };
  }

  test.each([1000, 25_000])('after a restart %i ms into the call', (ms) => {
    const { room, last } = call(ms);
    const next = room.restarted();
    film(next.clients.get('alice'), 2, 8900);
    next.run(6000);
    expectRise(last, next.clients.get('bob').rtp[0]);
  });

  test("after the viewer's hold", () => {
    const { room, alice, bob, last } = call(1000);
    bob.renegotiate(media('inactive'));
    film(alice, 2, 8900);
    room.run(1000);
    bob.clear();
    bob.renegotiate(media('recvonly'));
    asSlots(bob).clear();
    room.run(1000);
    expect(bob.rtp[0].ssrc).toBe(last.ssrc);
    expectRise(last, bob.rtp[0]);
  });
});

test("readable VP9 is sent without the descriptor, and so in the extensions' one-byte form", () => {
  const { bob } = conference('VP9', { viewer: [DESCRIPTOR, 'extmap:1 urn:ietf:params:rtp-hdrext:ntp-64'] });
  expect(bob.rtp.filter(({ twoByte, extensions }) => twoByte || extensions[DESCRIPTOR_ID])).toEqual([]);
  expect(Object.keys(bob.rtp[0].extensions)).toEqual(['1']);
});
