import { describe, expect, test } from 'vitest';
import { writeSdp } from '../../src/negotiation/index.ts';
import { hex } from '../support/packets.ts';
import { star } from '../support/sim-cascade.ts';
import { line, SimRoom, vp8 } from '../support/sim-room.ts';
import { readVp8, steps, vp8Payload } from '../support/sim-video.ts';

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
    rest: '650800',
    delta: '419a00',
    recovery: '0605020000060180',
    aggregation: '18',
    fmtp: `sprop-parameter-sets=${base64(SPS)},${base64(PPS)}`,
  },
  {
    codec: 'H265',
    sets: HEVC,
    idr: '2601af00',
    rest: '26012f00',
    delta: '0201d000',
    recovery: '4e010601d080',
    aggregation: '6001',
    fmtp: ['vps', 'sps', 'pps'].map((name, index) => `sprop-${name}=${base64(HEVC[index])}`).join(';'),
  },
])('$codec parameter sets', ({ codec, sets, idr, rest, delta, recovery, aggregation, fmtp }) => {
  const inBand =
    aggregation + sets.map((set) => (set.length / 2).toString(16).padStart(4, '0') + set).join('');
  const newSets = [...sets.slice(0, -1), `${sets.at(-1)}40`];
  const newFmtp = fmtp.replace(base64(sets.at(-1)), base64(newSets.at(-1)));
  function call(mode: string, ...attributes) {
    const room = new SimRoom({ mode, storing: 1 });
    room.join('sender', video(codec, ...attributes));
    room.join('viewer', video(codec));
    return drive(room);
  }
  function drive(room) {
    const [sender, viewer] = room.clients.values();
    const send = (...packets) => {
      viewer.clear();
      for (const [sequence, frame, payload] of packets)
        sender.sendRtp({ payloadType: 96, sequence, timestamp: 3000 * frame, payload: hex(payload) });
      room.run(30);
      return viewer.rtp
        .toSorted((a, b) => a.sequence - b.sequence)
        .map(({ payload }) => payload.toString('hex'));
    };
    return { room, sender, viewer, send };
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

  test('that came once in band outlast a hold and a restart', () => {
    const { room, sender, send } = call('sfu');
    send([1, 0, inBand], [2, 0, idr]);
    sender.renegotiate(video(codec, 'inactive'));
    sender.renegotiate(video(codec));
    expect(send([3, 1, idr])).toEqual([...sets, idr]);
    room.run(1000);
    expect(drive(room.restarted()).send([4, 60, idr])).toEqual([...sets, idr]);
  });

  test.each(['sendonly', 'inactive'])('from a new offer replace the earlier ones, after %s', (direction) => {
    const { sender, send } = call('sfu', `fmtp:96 ${fmtp}`);
    send([1, 0, inBand], [2, 0, idr]);
    sender.renegotiate(video(codec, direction, `fmtp:96 ${fmtp}`));
    sender.renegotiate(video(codec, `fmtp:96 ${newFmtp}`));
    expect(send([3, 1, idr])).toEqual([...newSets, idr]);
    send([4, 2, inBand], [5, 2, idr]);
    sender.renegotiate(video(codec, `fmtp:96 ${newFmtp}`));
    expect(send([6, 3, idr])).toEqual([...sets, idr]);
  });

  test('from a new offer reach another relay', () => {
    const { east, west, network } = star('sfu');
    const sender = east.join('sender', video(codec, 'sendonly', `fmtp:96 ${fmtp}`));
    const viewer = west.join('viewer', video(codec, 'recvonly'));
    for (const [sequence, offered] of [fmtp, fmtp, newFmtp].entries()) {
      sender.renegotiate(video(codec, 'sendonly', `fmtp:96 ${offered}`));
      network.run(100);
      viewer.clear();
      sender.sendRtp({ payloadType: 96, sequence, timestamp: 3000 * sequence, payload: hex(idr) });
      network.run(100);
    }
    expect(viewer.rtp.map(({ payload }) => payload.toString('hex'))).toEqual([...newSets, idr]);
  });

  test('that came once in band reach a relay that was not being sent the stream', () => {
    const { east, west, network } = star('sfu');
    const sender = east.join('sender', video(codec, 'rtcp-fb:96 nack pli', 'sendonly'));
    const send = (sequence, payload) => {
      sender.sendRtp({ payloadType: 96, sequence, timestamp: 3000 * sequence, payload: hex(payload) });
      network.run(100);
    };
    for (const [sequence, payload] of [delta, delta, delta, inBand, idr, delta].entries())
      send(sequence, payload);
    const viewer = west.join('viewer', video(codec, 'recvonly'));
    network.run(100);
    send(6, idr);
    expect(viewer.rtp.map(({ payload }) => payload.toString('hex'))).toEqual([...sets, idr]);
  });

  test.each(['sfu', 'mixer'])('precede a late first packet in a %s room, and can be resent', (mode) => {
    const { room, sender, viewer, send } = call(mode, `fmtp:96 ${fmtp}`);
    send([1, 0, idr]);
    sender.set({ mute: true });
    send([2, 1, delta]);
    sender.set({ mute: false });
    expect(send([6, 3, rest], [7, 4, delta])).toEqual([]);
    // The packets whose numbers the sets have been lent are late too, and are not sent in their place.
    expect(send([5, 3, idr], [4, 2, delta], [3, 2, delta], [8, 5, delta])).toEqual([
      ...sets,
      ...[idr, rest, delta, delta],
    ]);
    expect(sequenceSteps(viewer)).toEqual([1]);
    const first = viewer.rtp.splice(0);
    const sequences = first.map(({ sequence }) => sequence);
    viewer.report(9, [], { type: 'nack', ssrc: 9, media: first[0].ssrc, sequences });
    room.run(30);
    expect(viewer.rtp.map(({ bytes }) => bytes)).toEqual(first.map(({ bytes }) => bytes));
  });

  test("reach a viewer who was there before a stream's first packets came out of order", () => {
    expect(call('sfu', `fmtp:96 ${fmtp}`).send([2, 0, rest], [1, 0, idr], [3, 1, delta])).toEqual([
      ...[rest, ...sets],
      ...[idr, rest, delta],
    ]);
    expect(call('sfu').send([2, 0, idr], [1, 0, inBand], [3, 1, delta])).toEqual([idr, inBand, idr, delta]);
  });

  test('that have changed, and are being repaired, are not overridden by the old ones', () => {
    const { send } = call('sfu');
    const changed = `${inBand.slice(0, -2)}ff`;
    send([1, 0, inBand], [2, 0, idr]);
    expect(send([4, 1, idr], [3, 1, changed])).toEqual([changed, idr]);
  });

  const payloadsOf = ({ rtp }) => rtp.map(({ payload }) => payload.toString('hex'));
  const frameOf = (sequence, frame, payloads) =>
    payloads.map((each, index) => [sequence + index, frame, each]);
  function joinLate(room) {
    const late = room.join('late', video(codec, 'recvonly'));
    room.run(200);
    return late;
  }

  test.each([[[inBand]], [sets]])('before other frames do not restart the history: %j', (repeated) => {
    const { room, send } = call('sfu');
    const [key, other] = [idr, delta].map((slice) => [...repeated, slice]);
    expect(send(...frameOf(1, 0, key), ...frameOf(1 + key.length, 1, other))).toEqual([...key, ...other]);
    expect(payloadsOf(joinLate(room))).toEqual([...key, ...other]);
  });

  test('before other frames start no waiting viewer, even if they are late', () => {
    const { sender, send } = call('sfu');
    send([1, 0, inBand], [2, 0, idr]);
    sender.set({ mute: true });
    send(...frameOf(3, 1, Array(5).fill(delta)));
    sender.set({ mute: false });
    expect(send([8, 2, inBand], [9, 2, delta], [11, 3, delta], [10, 3, inBand])).toEqual([]);
    expect(send([12, 4, inBand], [13, 4, idr])).toEqual([inBand, idr]);
  });

  test('before other frames switch no layer', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const sender = room.join(
      'sender',
      video(codec, 'ssrc-group:SIM 1 2', 'ssrc:1 cname:a', 'ssrc:2 cname:a'),
    );
    const viewer = room.join('viewer', video(codec), { options: { preferredLayer: { spatial: 0 } } });
    let sequence = 0;
    const send = (slice) => {
      viewer.clear();
      for (const ssrc of [1, 2])
        for (const [index, payload] of [inBand, `${slice}0${ssrc}`].entries()) {
          const numbers = { sequence: sequence + index, timestamp: 1500 * sequence };
          sender.sendRtp({ ssrc, payloadType: 96, ...numbers, payload: hex(payload) });
        }
      sequence += 2;
      room.run(33);
      return payloadsOf(viewer).at(-1);
    };
    for (const slice of [idr, idr, idr]) send(slice);
    viewer.set({ preferredLayer: { spatial: 1 } });
    expect([delta, delta, idr, delta].map(send)).toEqual([
      `${delta}01`,
      `${delta}01`,
      `${idr}02`,
      `${delta}02`,
    ]);
  });

  test.each([
    ['in band', [inBand, recovery, delta], []],
    ['in SDP', [recovery, delta], sets],
  ])('%s start a viewer at a recovery point', (_, frame, inserted) => {
    const { room, send } = call('sfu', `fmtp:96 ${fmtp}`);
    send([1, 0, idr], [2, 1, delta], ...frameOf(3, 2, frame));
    expect(payloadsOf(joinLate(room))).toEqual([...inserted, ...frame]);
  });

  test('alone start a viewer once their sender has long given nothing better', () => {
    const { room, sender, send } = call('sfu');
    send([1, 0, inBand], [2, 0, idr]);
    sender.set({ mute: true });
    send([3, 1, delta]);
    sender.set({ mute: false });
    const seen = Array.from({ length: 17 }, (_, second) => {
      room.run(970);
      return send(...frameOf(4 + 2 * second, 30 * (second + 1), [inBand, delta]));
    });
    expect([seen[10], seen[16]]).toEqual([[], [inBand, delta]]);
  });

  test('that no picture follows are forwarded, and repeated for a key frame that comes later', () => {
    const { room, viewer, send } = call('sfu');
    send([1, 0, inBand]);
    room.run(250);
    expect(payloadsOf(viewer)).toEqual([inBand]);
    expect(send([2, 0, idr])).toEqual([...sets, idr]);
  });
});

test("ffmpeg's VP9 inter frames are given the P bit that it leaves out", () => {
  const room = new SimRoom({ mode: 'sfu' });
  const [sender, viewer] = [room.join('sender', video('VP9')), room.join('viewer', video('VP9'))];
  for (const [sequence, payload] of ['0c8249', '0c8600'].entries())
    sender.sendRtp({ payloadType: 96, sequence, timestamp: 3000 * sequence, payload: hex(payload) });
  room.run(10);
  expect(viewer.rtp.map(({ payload }) => payload.toString('hex'))).toEqual(['0c8249', '4c8600']);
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
