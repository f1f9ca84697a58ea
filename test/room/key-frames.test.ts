import { describe, expect, test } from 'vitest';
import { writeSdp } from '../../src/negotiation/index.ts';
import { hex } from '../support/packets.ts';
import { line, SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, readVp8, runs, steps, vp8Payload, vp8Rtx } from '../support/sim-video.ts';

const video = (codec: string, ...more) =>
  line('video PORT RTP/AVPF 96', 'rtcp-mux', `rtpmap:96 ${codec}/90000`, 'rtcp-fb:96 nack', ...more);
const sequenceSteps = ({ rtp }) => steps(rtp.map(({ sequence }) => sequence));
const base64 = (digits: string) => hex(digits).toString('base64');

const [SPS, PPS] = ['6742c00bda0a3e40', '68ce3c80'];
const HEVC = ['40010c01', '42010101', '4401c172'];
describe.each([
  {
    codec: 'H264',
    sets: [SPS, PPS],
    idr: '658800',
    delta: '419a00',
    aggregation: '18',
    fmtp: `sprop-parameter-sets=${base64(SPS)},${base64(PPS)}`,
  },
  {
    codec: 'H265',
    sets: HEVC,
    idr: '2601af00',
    delta: '0201d000',
    aggregation: '6001',
    fmtp: ['vps', 'sps', 'pps'].map((name, index) => `sprop-${name}=${base64(HEVC[index])}`).join(';'),
  },
])('$codec parameter sets', ({ codec, sets, idr, delta, aggregation, fmtp }) => {
  const inBand =
    aggregation + sets.map((set) => (set.length / 2).toString(16).padStart(4, '0') + set).join('');
  function call(mode: string, ...attributes) {
    const room = new SimRoom({ mode });
    const [sender, viewer] = [
      room.join('sender', video(codec, ...attributes)),
      room.join('viewer', video(codec)),
    ];
    const send = (...packets) => {
      viewer.clear();
      for (const [sequence, frame, payload] of packets)
        sender.sendRtp({ payloadType: 96, sequence, timestamp: 3000 * frame, payload: hex(payload) });
      room.run(30);
      return viewer.rtp
        .toSorted((a, b) => a.sequence - b.sequence)
        .map(({ payload }) => payload.toString('hex'));
    };
    return { room, viewer, send };
  }

  test.each(['sfu', 'mixer'])('from SDP precede each key frame in a %s room, and can be resent', (mode) => {
    const { room, viewer, send } = call(mode, `fmtp:96 ${fmtp}`);
    expect(send([1, 0, idr], [3, 2, idr], [2, 1, delta], [4, 3, delta])).toEqual([
      ...sets,
      idr,
      delta,
      ...sets,
      idr,
      delta,
    ]);
    expect(steps(viewer.rtp.map(({ sequence }) => sequence).sort((a, b) => a - b))).toEqual([1]);
    const [{ ssrc, sequence, bytes }] = viewer.rtp;
    viewer.report(9, [], { type: 'nack', ssrc: 9, media: ssrc, sequences: [sequence] });
    room.run(30);
    expect(viewer.rtp.at(-1).bytes).toEqual(bytes);
  });

  test('that came once in band are repeated only for the key frames that lack them', () => {
    const { send } = call('sfu');
    expect(send([1, 0, inBand], [2, 0, idr])).toEqual([inBand, idr]);
    expect(send([3, 1, delta], [4, 2, idr])).toEqual([delta, ...sets, idr]);
  });
});

test.each([0, 150])('a key frame whose first packet is %i ms late starts a waiting viewer', (delay) => {
  const room = new SimRoom({ mode: 'sfu' });
  const [sender, viewer] = [room.join('sender', vp8()), room.join('viewer', vp8())];
  const send = (sequence, frame, start, key = false) =>
    sender.sendRtp({
      payloadType: 96,
      sequence,
      timestamp: 3600 * frame,
      payload: vp8Payload({ start, key, pictureId: frame, width: 99, frame }),
    });
  send(1, 0, true, true);
  room.run(10);
  sender.set({ mute: true });
  send(2, 1, true);
  room.run(10);
  sender.set({ mute: false });
  viewer.clear();
  send(4, 2, false);
  send(5, 3, true);
  room.run(delay);
  send(3, 2, true, true);
  send(6, 4, true);
  room.run(10);
  expect(viewer.rtp.map(readVp8).map(({ frame, key }) => `${frame}${key ? ' key' : ''}`)).toEqual([
    '2 key',
    '2',
    '3',
    '4',
  ]);
  expect(sequenceSteps(viewer)).toEqual([1]);
});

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

    // A resend would have its original timestamp, and so differ from what was sent under that number.
    viewer.report(9, [], { type: 'nack', ssrc: 9, media: seen[0].ssrc, sequences: [seen[5].sequence] });
    room.run(50);
    expect(sequenceSteps(viewer)).toEqual([1]);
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

  test('waits once the history has outgrown its limit, which frees its memory', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const payload = (sent) =>
      Buffer.concat([
        vp8Payload({ start: true, key: sent === 0, width: 99, frame: sent }),
        Buffer.alloc(1200),
      ]);
    room.join('sender', video('VP8')).stream({ payloadType: 96, interval: 1, step: 90, payload });
    room.run(6000);
    expect(room.metric('weir_key_frame_history_bytes')).toBeGreaterThan(7 * 2 ** 20);
    room.run(1000);
    expect(room.metric('weir_key_frame_history_bytes')).toBe(0);
    const viewer = room.join('viewer', vp8());
    room.run(500);
    expect(viewer.rtp).toEqual([]);
  });
});

test.each(['translator', 'sfu', 'mixer'])(
  'a %s room declines the orientation extension, so phones rotate',
  (mode) => {
    const offered = ['urn:3gpp:video-orientation', 'urn:ietf:params:rtp-hdrext:ntp-64'];
    const phone = new SimRoom({ mode }).join(
      'phone',
      vp8(...offered.map((uri, index) => `extmap:${index + 1} ${uri}`)),
    );
    const answer = writeSdp(phone.negotiation, phone.ports);
    expect(offered.map((uri) => answer.includes(uri))).toEqual([false, true]);
  },
);
