import fc from 'fast-check';
import { bytes, list, record, uint } from '../support/properties.ts';

const ssrc = uint(32);
const media = ssrc;
const is = (...types: unknown[]) => fc.constantFrom(...types);
const ntp = record({ seconds: uint(32), fraction: uint(32) });
const words = (min: number) => list(bytes(4, 4), min, 6).map((parts) => Buffer.concat(parts));
const bitrate = (mantissaBits: number) =>
  fc.tuple(uint(mantissaBits), uint(6)).map(([mantissa, exponent]) => mantissa * 2 ** exponent);

/** Stretches of equal values among single ones, so that run and vector chunks both occur. */
const runsOf = (value) =>
  list(fc.tuple(value, fc.oneof(is(1), is(1), fc.integer({ min: 1, max: 40 }))), 1, 20).map((runs) =>
    runs.flatMap(([item, length]) => Array(length).fill(item)),
  );

const blocks = list(
  record({
    media,
    fractionLost: uint(8),
    lost: fc.integer({ min: -(2 ** 23), max: 2 ** 23 - 1 }),
    highestSequence: uint(32),
    jitter: uint(32),
    lastSr: uint(32),
    delaySinceLastSr: uint(32),
  }),
  0,
  31,
);
const counters = record({
  ect0: uint(32),
  ect1: uint(32),
  ce: uint(16),
  notEct: uint(16),
  lost: uint(16),
  duplicates: uint(16),
});
const limit = record({ ssrc, bitrate: bitrate(17), overhead: uint(9) });

const sequences = fc.tuple(uint(16), list(fc.integer({ min: 1, max: 20 }), 1, 30)).map(([first, steps]) => {
  let sequence = first;
  return steps.map((step) => {
    sequence = (sequence + step) & 0xffff;
    return sequence;
  });
});

const arrivals = runsOf(fc.oneof(is(null), uint(8), uint(8), fc.integer({ min: -32768, max: 32767 }))).map(
  (deltas) => {
    let ticks = 0;
    return deltas.map((delta) => {
      ticks += delta ?? 0;
      return delta === null ? null : ticks / 4;
    });
  },
);

export const runLengthBlock = record({
  type: is('loss-rle', 'duplicate-rle', 'post-repair-loss-rle'),
  media,
  thinning: uint(2),
  beginSequence: uint(16),
  bits: runsOf(fc.boolean()),
}).map((block) => ({
  ...block,
  endSequence: (block.beginSequence + (block.bits.length << block.thinning)) & 0xffff,
}));

const measurement = record({
  type: is('measurement'),
  media,
  firstSequence: uint(16),
  intervalFirstSequence: uint(32),
  lastSequence: uint(32),
  intervalDuration: uint(32),
  cumulativeDuration: ntp,
});
const discardCount = record({
  type: is('discard-count'),
  span: is('interval', 'cumulative'),
  cause: is('duplicate', 'early', 'late'),
  count: uint(32),
});
const xrBlock = fc.oneof(
  runLengthBlock,
  record({ type: is('rrtr'), ntp }),
  record({
    type: is('dlrr'),
    entries: list(record({ receiver: ssrc, lastRr: uint(32), delaySinceLastRr: uint(32) }), 0, 3),
  }),
  record({ type: is('ecn-summary'), entries: list(record({ media, counters }), 0, 3) }),
  record({ type: is('opaque'), blockType: is(3, 7, 255), typeSpecific: uint(8), body: words(0) }),
  fc.tuple(measurement, discardCount).map(([period, count]) => [period, { ...count, media: period.media }]),
);

const sdesItem = record({ id: fc.integer({ min: 1, max: 255 }), value: bytes(0, 9) });
const congestionBlock = record({
  media,
  beginSequence: uint(16),
  packets: list(fc.option(record({ ecn: uint(2), age: uint(13) })), 1, 9),
});

/** Every kind of packet, with every value that it can carry exactly. */
export const PACKETS = {
  sr: record({ type: is('sr'), ssrc, ntp, timestamp: uint(32), packets: uint(32), octets: uint(32), blocks }),
  rr: record({ type: is('rr'), ssrc, blocks }),
  sdes: record({ type: is('sdes'), chunks: list(record({ ssrc, items: list(sdesItem, 0, 3) }), 0, 31) }),
  bye: fc.record(
    { type: is('bye'), ssrcs: list(ssrc, 0, 31), reason: bytes(0, 255) },
    { requiredKeys: ['type', 'ssrcs'] },
  ),
  app: record({
    type: is('app'),
    ssrc,
    subtype: uint(5),
    name: bytes(4, 4).map((name) => name.toString('latin1')),
    data: words(0),
  }),
  opaque: record({ type: is('opaque'), packetType: is(195, 212), count: uint(5), body: words(0) }),
  nack: record({ type: is('nack'), ssrc, media, sequences }),
  pli: record({ type: is('pli'), ssrc, media }),
  fir: record({ type: is('fir'), ssrc, entries: list(record({ media, serial: uint(8) }), 1, 4) }),
  tmmbr: record({ type: is('tmmbr'), ssrc, entries: list(limit, 1, 4) }),
  tmmbn: record({ type: is('tmmbn'), ssrc, entries: list(limit, 0, 4) }),
  remb: record({ type: is('remb'), ssrc, bitrate: bitrate(18), streams: list(ssrc, 0, 4) }),
  'sr-request': record({ type: is('sr-request'), ssrc, media }),
  ecn: record({ type: is('ecn'), ssrc, media, highestSequence: uint(32), counters }),
  'pause-resume': record({ type: is('pause-resume'), ssrc, fci: words(1) }),
  'transport-cc': record({
    type: is('transport-cc'),
    ssrc,
    media,
    baseSequence: uint(16),
    serial: uint(8),
    referenceTime: uint(24),
    arrivals,
  }),
  ccfb: record({ type: is('ccfb'), ssrc, reportTime: uint(32), blocks: list(congestionBlock, 0, 3) }),
  'opaque-feedback': record({
    type: is('opaque-feedback'),
    ssrc,
    media,
    packetType: is(205, 206),
    format: is(2, 7, 31),
    fci: words(0),
  }),
  xr: record({ type: is('xr'), ssrc, blocks: list(xrBlock, 0, 4).map((some) => some.flat()) }),
};

export const compound = list(fc.oneof(...Object.values(PACKETS)), 1, 5);
