import { describe, expect, it } from 'vitest';
import { line, SimRoom } from '../support/sim-room.ts';
import { caller } from './mixer/rig.ts';

const opusWithEvents = (rate) =>
  line(
    'audio PORT RTP/AVPF 111 101',
    'rtcp-mux',
    'rtpmap:111 opus/48000/2',
    `rtpmap:101 telephone-event/${rate}`,
  );

/** Sends `[timestamp, code, duration, flags]` for each packet, 20 ms apart, after some audio. */
function dial(client, payloadType, reports) {
  const payload = payloadType === 0 ? Buffer.alloc(160) : Buffer.of(0xf8, 0xff, 0xfe);
  client.sendRtp({ ssrc: 7, sequence: 0, timestamp: 0, payloadType, payload });
  for (const [index, [timestamp, code, duration, flags = '']] of reports.entries()) {
    client.room.run(20);
    const report = Buffer.of(code, flags.includes('E') ? 0x8a : 0x0a, duration >> 8, duration & 0xff);
    const marker = flags.includes('M');
    client.sendRtp({ ssrc: 7, sequence: index + 1, timestamp, payloadType: 101, marker, payload: report });
  }
  client.room.run(1000);
}

/** The digits as a phone tells them apart, by timestamp, each with its last duration. */
function digitsAt(client) {
  const events = client.rtp.filter(({ payloadType }) => payloadType === 101);
  const last = new Map(events.map(({ timestamp, payload }) => [timestamp, payload]));
  return [...last.values()].map((payload) => `${payload[0]}:${payload.readUInt16BE(2)}`);
}

/** One press of 60 ms at 8 kHz, whose packets' timestamps advance by `drift`. */
const press = (start, code, drift = 0, durations = [160, 320, 480, 480, 480]) =>
  durations.map((duration, i) => [start + i * drift, code, duration, i === 0 ? 'M' : i >= 2 ? 'E' : '']);

describe.each(['translator', 'sfu'])('DTMF in %s rooms', (mode) => {
  it.each([
    [
      48000,
      8000,
      [
        [960, 5, 960, 'M'],
        [960, 5, 4800, 'E'],
      ],
      ['5:800'],
    ],
    [
      8000,
      48000,
      [
        [960, 5, 160, 'M'],
        [960, 5, 800, 'E'],
      ],
      ['5:4800'],
    ],
    [
      48000,
      8000,
      [
        [960, 5, 0xffff, 'M'],
        [960 + 0xffff, 5, 30465, 'E'],
      ],
      ['5:16000'],
    ],
    [
      8000,
      48000,
      [
        [960, 5, 160, 'M'],
        [960, 5, 16000, 'E'],
      ],
      ['5:65535'],
    ],
  ])('crosses from %i Hz to %i Hz (%#)', (from, to, reports, digits) => {
    const room = new SimRoom({ mode });
    const [alice, bob] = [room.join('alice', opusWithEvents(from)), room.join('bob', opusWithEvents(to))];
    dial(alice, 111, reports);
    expect(digitsAt(bob)).toEqual(digits);
    expect((bob.rtp[1].timestamp - bob.rtp[0].timestamp) | 0).toBe(960);
  });
});

describe.each([
  ['translator', 'pcmu'],
  ['translator', 'pcma'],
  ['sfu', 'pcmu'],
  ['mixer', 'pcmu'],
])('two presses are two digits, in a %s room with a %s phone', (mode, codec) => {
  it.each([
    ['a correct sender', [...press(160, 5), ...press(1280, 5)]],
    ['timestamps that advance', [...press(160, 5, 160), ...press(1280, 5, 160)]],
    [
      'durations that do not add up',
      [160, 1280].flatMap((at) => press(at, 5, 160, [160, 160, 160, 160, 160])),
    ],
    ['a timestamp that jumps', [[160, 5, 160, 'M'], ...press(90_000, 5).slice(1), ...press(91_120, 5)]],
    ['one timestamp for both', [...press(160, 5), ...press(160, 5)]],
    ['only the end packets', [...press(160, 5).slice(2), ...press(1280, 5).slice(2)]],
  ])('from %s', (_, reports) => {
    const room = new SimRoom({ mode });
    const [alice, bob] = [caller(room, 'alice', 'pcmu'), caller(room, 'bob', codec)];
    dial(alice, 0, reports);
    const heard = room.eventsOf('dtmf.received').map(({ digit, duration }) => `${digit}:${8 * duration}`);
    expect(mode === 'mixer' ? heard : digitsAt(bob)).toEqual(['5:480', '5:480']);
  });
});

describe.each([
  ['translator', 'pcmu', ['ptime:40']],
  ['translator', 'pcma', []],
  ['sfu', 'pcmu', []],
  ['mixer', 'pcmu', []],
])(
  'a sender that restarts its numbers is heard at once, in a %s room with a %s phone',
  (mode, codec, attributes) => {
    const TIMESTAMPS = {
      'go on': () => 0,
      'restart too': (jump) => 160 * jump,
      'are random': () => 0x5eed_0000,
    };
    const jumps = [-3, -20, -99, -140, -2000, 20, 2000, 20_000, 32_768];

    it.each(Object.keys(TIMESTAMPS))('when its timestamps %s', (name) => {
      const delays = jumps.map((jump) => {
        const room = new SimRoom({ mode });
        const [alice, bob] = [caller(room, 'alice', 'pcmu'), caller(room, 'bob', codec, { attributes })];
        const source = alice.stream({ payload: Buffer.alloc(160, 0xff) });
        room.run(3000);
        source.sequence = (source.sequence + jump) & 0xffff;
        source.timestamp = (source.timestamp + TIMESTAMPS[name](jump)) >>> 0;
        source.payload = Buffer.from(Array.from({ length: 160 }, (_, i) => (i & 8 ? 0x20 : 0xa0)));
        const { sequence: last } = bob.rtp.at(-1);
        const since = room.network.now;
        room.run(400);
        // A phone's jitter buffer plays only packets that are numbered after those that it has had.
        const isNew = ({ sequence }) => ((sequence - last) << 16) >> 16 > 0;
        const loud = bob.rtp.find(
          (packet) => packet.time > since && isNew(packet) && new Set(packet.payload).size > 1,
        );
        return [jump, (loud?.time ?? Number.POSITIVE_INFINITY) - since];
      });
      expect(delays.filter(([, ms]) => ms > 140)).toEqual([]);
    });
  },
);
