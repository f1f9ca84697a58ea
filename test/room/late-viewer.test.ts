import { describe, expect, test } from 'vitest';
import { star } from '../support/sim-cascade.ts';
import { encoder, joinViewer } from '../support/sim-congestion.ts';
import { play } from '../support/sim-player.ts';
import { SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, readVp8, runs, simulcast, steps, vp8Payload, vp8Rtx } from '../support/sim-video.ts';

const sequenceSteps = ({ rtp }) => steps(rtp.map(({ sequence }) => sequence));

describe('a viewer who joins between key frames', () => {
  function broadcast(media = vp8Rtx(), fields = { deaf: true }) {
    const room = new SimRoom({ mode: 'sfu' });
    const sender = room.join('sender', media);
    const source = camera(sender, fields);
    room.run(9000);
    return { room, sender, source };
  }

  test('has a picture within 500 ms and is live within 2 s, in one unbroken stream', () => {
    const { room, source } = broadcast();
    const joinedAt = room.network.now;
    const viewer = room.join('viewer', vp8());
    room.run(2000);
    const seen = viewer.rtp.map(readVp8);
    const frames = seen.filter(({ start }) => start);
    expect(seen[0]).toMatchObject({ key: true, frame: 1 });
    expect(seen[0].time - joinedAt).toBeLessThan(500);
    expect([steps(frames.map(({ frame }) => frame)), frames.at(-1).frame]).toEqual([[1], source.frame]);
    expect(sequenceSteps(viewer)).toEqual([1]);
    expect(runs(seen.map(({ timestamp }) => timestamp))).toHaveLength(frames.length);
    // Timestamps only rise, and span the time since joining and not the history's.
    expect(
      steps(
        frames.map(({ timestamp }) => timestamp),
        32,
      ).at(-1),
    ).toBeLessThan(4000);
    expect((seen.at(-1).timestamp - seen[0].timestamp) >>> 0).toBeLessThan(2.1 * 90_000);
    expect(seen.filter(({ time }) => time === seen[0].time).length).toBeLessThan(10);

    const first = viewer.rtp.splice(0).slice(0, 40);
    const sequences = first.map(({ sequence }) => sequence);
    viewer.report(9, [], { type: 'nack', ssrc: 9, media: first[0].ssrc, sequences });
    room.run(5);
    const hex = ({ bytes }) => bytes.toString('hex');
    expect(viewer.rtp.map(hex)).toEqual(expect.arrayContaining(first.map(hex)));
  });

  test('gets a packet that reaches Weir late under the timestamp of the rest of its frame', () => {
    const { room, sender, source } = broadcast();
    const late = source.sequence + 1;
    sender.uplink.set({ drop: ({ bytes }) => bytes.readUInt16BE(2) === late });
    room.run(100);
    source.stop();
    sender.uplink.clear();
    const viewer = room.join('viewer', vp8());
    room.run(1400);
    sender.sendRtp({ payloadType: 96, ...source.sent.get(late) });
    room.run(5);
    const last = readVp8(viewer.rtp.at(-1));
    const parts = viewer.rtp.map(readVp8).filter(({ frame }) => frame === last.frame);
    expect(parts.map(({ start, timestamp }) => [start, timestamp])).toEqual([
      [true, last.timestamp],
      [false, last.timestamp],
    ]);
    expect(last.frame).toBeLessThan(source.frame);
  });

  test("sees a still source's next frame at its proper time", () => {
    const { room, sender, source } = broadcast();
    source.stop();
    room.run(4000);
    const viewer = room.join('viewer', vp8());
    room.run(2000);
    const last = viewer.rtp.splice(0).at(-1);
    camera(sender, { ...source, timestamp: source.timestamp + 6 * 90_000 });
    room.run(100);
    const [next] = viewer.rtp;
    const lead = ((next.timestamp - last.timestamp) | 0) / 90 - (next.time - last.time);
    expect(Math.abs(lead)).toBeLessThan(300);
  });

  test('is shown a source that has gone still, but nothing that was sent during a mute', () => {
    const { room, sender, source } = broadcast();
    source.stop();
    const viewer = room.join('viewer', vp8());
    room.run(1500);
    expect(readVp8(viewer.rtp.at(-1)).frame).toBe(source.frame);

    sender.set({ mute: true });
    camera(sender, { ...source, needsKey: true });
    room.run(1000);
    sender.set({ mute: false });
    viewer.clear();
    room.run(2000);
    expect(viewer.rtp).toEqual([]);
  });

  test('gets only the new key frame of a sender that answers', () => {
    const { room } = broadcast(vp8Rtx(), {});
    const viewer = room.join('viewer', vp8());
    room.run(2000);
    expect(readVp8(viewer.rtp[0]).frame).toBeGreaterThan(220);
    expect(room.metric('weir_key_frame_replays_total')).toBe(0);
  });

  test('finds little kept of a sender that answers, and all of one that has ignored a request', () => {
    const kept = (answers) => {
      const room = new SimRoom({ mode: 'sfu' });
      const sender = room.join('sender', vp8Rtx('sendonly'));
      encoder(sender, { ssrc: 1, bitrate: 1e6 });
      if (!answers) sender.onRtcp = undefined;
      room.run(1000);
      room.join('viewer', vp8('recvonly'));
      room.run(17_000);
      return room.metric('weir_key_frame_history_bytes');
    };
    expect(kept(true)).toBe(0);
    expect(kept(false)).toBeGreaterThan(2e6);
  });

  test('waits once the history has outgrown its limit, which frees its memory', () => {
    const room = new SimRoom({ mode: 'sfu', storeBytes: 16 << 20 });
    const payload = (sent) =>
      Buffer.concat([
        vp8Payload({ start: true, key: sent === 0, width: 99, frame: sent }),
        Buffer.alloc(1200),
      ]);
    room.join('sender', vp8()).stream({ payloadType: 96, interval: 1, step: 90, payload });
    room.run(6000);
    expect(room.metric('weir_key_frame_history_bytes')).toBeGreaterThan(7 * 2 ** 20);
    room.run(1000);
    expect(room.metric('weir_key_frame_history_bytes')).toBe(0);
    const viewer = room.join('viewer', vp8());
    room.run(500);
    expect(viewer.rtp).toEqual([]);
  });
});

describe('a viewer who has a picture, when the next sender answers no request', () => {
  const widthsAt = ({ rtp }) => runs(rtp.map((packet) => readVp8(packet).width));

  test.each(['moving', 'still'])("is shown a mixer's %s source when it is pinned", (manner) => {
    const room = new SimRoom({ mode: 'mixer' });
    camera(room.join('first', vp8Rtx('sendonly')), { width: 100 });
    const second = camera(room.join('second', vp8Rtx('sendonly')), { width: 200, deaf: true });
    const viewer = room.join('viewer', vp8('recvonly'));
    room.run(5000);
    if (manner === 'still') second.stop();
    viewer.set({ pin: 'second' });
    room.run(500);
    expect(widthsAt(viewer)).toEqual([100, 200]);
    room.run(1520);
    expect([readVp8(viewer.rtp.at(-1)).frame, sequenceSteps(viewer)]).toEqual([second.frame, [1]]);
    const timestamps = viewer.rtp.map(({ timestamp }) => timestamp);
    expect(steps(timestamps, 32).at(-1)).toBeLessThan(9000);
  });

  test('waits for a key frame of another layer only while its own is live', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = room.join('viewer', vp8('recvonly'));
    const sender = room.join('sender', vp8Rtx('sendonly', ...simulcast('f', 'q')));
    const [large] = [640, 160].map((width, index) =>
      camera(sender, { ssrc: index + 1, rid: 'fq'[index], width, deaf: true }),
    );
    room.run(2000);
    viewer.set({ preferredLayer: { spatial: 0 } });
    room.run(2000);
    expect(widthsAt(viewer)).toEqual([640]);
    large.active = false;
    room.run(1500);
    expect(widthsAt(viewer)).toEqual([640, 160]);
  });

  test('keeps its layer of a source that goes still, and can still change it', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = room.join('viewer', vp8('recvonly'));
    const sender = room.join('sender', vp8Rtx('sendonly', ...simulcast('f', 'q')));
    const layers = [640, 160].map((width, index) =>
      camera(sender, { ssrc: index + 1, rid: 'fq'[index], width, deaf: true }),
    );
    for (const layer of layers) {
      room.run(layer === layers[0] ? 2000 : 450);
      layer.stop();
    }
    room.run(4000);
    expect(widthsAt(viewer)).toEqual([640]);
    viewer.set({ preferredLayer: { spatial: 0 } });
    room.run(500);
    expect(widthsAt(viewer)).toEqual([640, 160]);
  });
});

describe('1 Mbit/s from a sender that ignores requests, joined 7 s after a key frame', () => {
  function watch(link, feedback = 'transport-cc', attributes = []) {
    const room = new SimRoom({ mode: 'sfu' });
    const sender = room.join('sender', vp8Rtx('sendonly'));
    const source = encoder(sender, { ssrc: 1, bitrate: 1e6, keyFactor: 8 });
    sender.onRtcp = undefined;
    room.run(7000);
    const joinedAt = room.network.now;
    const viewer = joinViewer(room, 'viewer', feedback, { attributes });
    viewer.downlink.set(link);
    const shown = play(viewer);
    /** Runs until so many ms after the join, and returns how many frames the viewer is then behind. */
    const lagAt = (ms) => {
      room.run(joinedAt + ms - room.network.now);
      return source.frame - shown.at(-1).frame;
    };
    const longestStop = () =>
      Math.max(...shown.map(({ time }, index) => (shown[index + 1]?.time ?? room.network.now) - time));
    return { room, viewer, lagAt, longestStop, firstPicture: () => shown[0].time - joinedAt };
  }

  test.each([
    ['transport-cc', 0],
    ['transport-cc', 0.02],
    ['reports', 0],
    ['reports', 0.02],
  ])('is shown within 500 ms and live within 2 s, with %s and a loss of %f', (feedback, loss) => {
    const { lagAt, firstPicture } = watch({ rate: 20e6, loss }, feedback);
    expect(lagAt(2000)).toBeLessThan(12);
    expect(firstPicture()).toBeLessThan(500);
  });

  test.each([
    [5e6, 3000],
    [2.5e6, 8000],
  ])('never overflows a link of %i bit/s, and is live within %i ms', (rate, ms) => {
    const { viewer, lagAt, firstPicture } = watch({ rate });
    expect(lagAt(ms)).toBeLessThan(12);
    expect(firstPicture()).toBeLessThan(500);
    expect(viewer.downlink.counts.overflowed).toBe(0);
  });

  test.each([
    [{ rate: 5e6 }, 12],
    [{ rate: 2.5e6 }, 12],
    [{ rate: 2.5e6, queue: 60 }, 12],
    [{ rate: 2.5e6, bucket: 200 }, 12],
    [{ rate: 1.5e6 }, 215],
  ])('overflows %j once if only NACKs show that it is full, and keeps moving', (link, lag) => {
    const { viewer, lagAt, longestStop } = watch(link, 'reports');
    lagAt(3000);
    const { overflowed } = viewer.downlink.counts;
    expect(overflowed).toBeLessThan(300);
    expect(lagAt(10_000)).toBeLessThan(lag);
    expect(viewer.downlink.counts.overflowed).toBe(overflowed);
    expect(longestStop()).toBeLessThan(1000);
  });

  test.each([
    ['b=AS:1250', 2.5e6, 7000],
    ['b=TIAS:1200000', 2.5e6, 7500],
    ['b=AS:64', 20e6, 2000],
  ])('with %s on both m-lines never overflows %i bit/s, and is live within %i ms', (bandwidth, rate, ms) => {
    const { viewer, lagAt } = watch({ rate }, 'reports', [`recvonly\r\n${bandwidth}`]);
    expect(lagAt(ms)).toBeLessThan(12);
    expect(viewer.downlink.counts.overflowed).toBe(0);
  });

  test('keeps within a TMMBR, and so never overflows its link', () => {
    const { room, viewer, lagAt } = watch({ rate: 2.5e6 }, 'reports', ['rtcp-fb:* ccm tmmbr']);
    room.run(100);
    const entries = [{ ssrc: viewer.stats().routes[0].ssrc, bitrate: 2.5e6, overhead: 28 }];
    viewer.sendRtcp({ type: 'tmmbr', ssrc: 0xfeed, entries });
    expect(lagAt(7000)).toBeLessThan(12);
    expect(viewer.downlink.counts.overflowed).toBe(0);
  });

  test('is replayed again if its first packet is lost, which no NACK can name', () => {
    let videoPackets = 0;
    const { room, lagAt } = watch({ drop: ({ bytes }) => (bytes[1] & 0x7f) === 96 && videoPackets++ === 0 });
    expect(lagAt(2500)).toBeLessThan(12);
    expect(room.metric('weir_key_frame_replays_total')).toBe(2);
  });

  test('is not replayed without end to a viewer that keeps asking', () => {
    const { room, viewer, lagAt } = watch({});
    lagAt(500);
    room.network.every(500, () => viewer.sendRtcp({ type: 'pli', ssrc: 9, media: viewer.rtp[0].ssrc }));
    expect(lagAt(6000)).toBeLessThan(12);
    expect(room.metric('weir_key_frame_replays_total')).toBe(3);
  });
});

describe.each([
  ['east', 'hub'],
  ['hub', 'west'],
  ['east', 'west'],
])('with the sender on the %s relay, the first viewer on the %s relay', (near, far) => {
  function broadcast(fields = { deaf: true }) {
    const relays = star('sfu');
    const sender = relays[near].join('sender', vp8Rtx('sendonly'));
    const source = camera(sender, { pictureId: 32_600, sequence: 65_300, ...fields });
    relays.network.run(9000);
    return { ...relays, room: relays[far], sender, source };
  }
  const framesOf = ({ rtp }) => rtp.map(readVp8).filter(({ start }) => start);

  test('has a picture within 500 ms and is live within 2 s, in one unbroken stream', () => {
    const { room, source } = broadcast();
    const joinedAt = room.network.now;
    const viewer = room.join('viewer', vp8('recvonly'));
    room.run(1980);
    const frames = framesOf(viewer);
    expect(frames[0]).toMatchObject({ key: true, frame: 1 });
    expect(frames[0].time - joinedAt).toBeLessThan(500);
    expect([frames.length, sequenceSteps(viewer)]).toEqual([source.frame, [1]]);
    expect(
      steps(
        frames.map(({ pictureId }) => pictureId),
        15,
      ),
    ).toEqual([1]);
  });

  test('is shown a still source, and then its next frames', () => {
    const { room, sender, source } = broadcast();
    source.stop();
    room.run(1000);
    const viewer = room.join('viewer', vp8('recvonly'));
    room.run(2000);
    expect(framesOf(viewer)).toHaveLength(source.frame);
    const resumed = camera(sender, { ...source, timestamp: source.timestamp + 3 * 90_000 });
    room.run(1020);
    expect([framesOf(viewer).length, sequenceSteps(viewer)]).toEqual([resumed.frame, [1]]);
  });

  test('is sent no history of a sender that answers', () => {
    const { room, wire } = broadcast({});
    wire.length = 0;
    const viewer = room.join('viewer', vp8('recvonly'));
    room.run(1500);
    expect(framesOf(viewer)[0].frame).toBeGreaterThan(220);
    expect(wire.filter(({ bytes }) => bytes.length > 1000)).toEqual([]);
  });
});

test('the first viewer on a distant relay is shown the key frame while a long history crosses', () => {
  const { hub, east, network } = star('sfu');
  const sender = hub.join('sender', vp8Rtx('sendonly'));
  const source = encoder(sender, { ssrc: 1, bitrate: 2e6 });
  network.path(hub.address, east.address).set({ delay: 40 });
  sender.onRtcp = undefined;
  network.run(8000);
  const joinedAt = network.now;
  const shown = play(joinViewer(east, 'viewer', 'transport-cc'));
  network.run(4000);
  expect(shown[0].time - joinedAt).toBeLessThan(700);
  const frames = shown.map(({ frame }) => frame);
  expect(frames.slice(0, 3)).toEqual([1, 1, 2]);
  expect([steps(frames.slice(1)), source.frame - frames.at(-1) < 12]).toEqual([[1], true]);
});
