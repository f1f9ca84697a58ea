import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { CE, ECT0 } from '../../src/wire/datagram.ts';
import { AGE_OVER_RANGE, AGE_UNKNOWN } from '../../src/wire/rtcp/ccfb.ts';
import { parseRtcp, rtcpSize, writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk, cnameOf } from '../../src/wire/rtcp/sdes.ts';
import { hex } from '../support/packets.ts';
import { bytes, damaged, forAll } from '../support/properties.ts';
import { compound, PACKETS } from './rtcp-arbitraries.ts';

const reread = (...packets) => parseRtcp(writeRtcp(packets)).packets;
const range = (length) => Array.from({ length }, (_, index) => index);

/** A packet from its first two bytes and its body. */
function packet(start, body) {
  const framed = hex(`${start} 0000 ${body}`);
  framed.writeUInt16BE(framed.length / 4 - 1, 2);
  return framed;
}
const xr = (blocks) => packet('80cf', `00000001 ${blocks}`);

const PLI = { type: 'pli', ssrc: 1, media: 2 };
const PLI_HEX = '81ce0002 00000001 00000002';
const RRTR = { type: 'rrtr', ntp: { seconds: 7, fraction: 8 } };
const RRTR_HEX = '04000002 00000007 00000008';
const COUNTERS = { ect0: 3, ect1: 4, ce: 5, notEct: 6, lost: 7, duplicates: 8 };
const COUNTERS_HEX = '00000003 00000004 0005 0006 0007 0008';
const MEASUREMENT_HEX = '0e000007 00000002 00000003 00000004 00000005 00000006 00000007 00000008';
const REPORT_BLOCK = {
  media: 2,
  fractionLost: 0,
  lost: 0,
  highestSequence: 0,
  jitter: 0,
  lastSr: 0,
  delaySinceLastSr: 0,
};

describe('RTCP properties', () => {
  it.each(Object.keys(PACKETS))(
    'loses nothing of %s in a round trip, even when the source is then overwritten',
    (type) => {
      const check = (sent) => {
        const datagram = writeRtcp([sent]);
        expect(datagram.length).toBe(rtcpSize(sent));
        const parsed = parseRtcp(datagram);
        datagram.fill(0xff);
        expect(parsed).toEqual({ packets: [sent], malformed: 0 });
      };
      forAll(PACKETS[type], check, 150);
    },
    60_000,
  );

  it('keeps the packets of a compound apart and in order', () => {
    forAll(compound, (sent) => expect(reread(...sent)).toEqual(sent), 150);
  }, 60_000);

  it('never throws at damaged input, and can forward whatever it accepts without growing it much', () => {
    const outcomes = new Set();
    const check = (datagram) => {
      const parsed = parseRtcp(datagram);
      outcomes.add(parsed ? Math.min(parsed.malformed, 1) : 'refused');
      if (!parsed?.packets.length) return;
      const forwarded = writeRtcp(parsed.packets);
      expect(forwarded.length).toBeLessThanOrEqual(2 * datagram.length);
      expect(parseRtcp(forwarded)?.malformed).toBe(0);
    };
    forAll(fc.oneof({ arbitrary: damaged(compound.map(writeRtcp)), weight: 9 }, bytes(0, 64)), check, 3000);
    expect(outcomes).toEqual(new Set([0, 1, 'refused']));
  }, 60_000);

  it('does not let any body disturb the packet after it', () => {
    const start = fc.tuple(fc.integer({ min: 0x80, max: 0x9f }), fc.integer({ min: 200, max: 207 }));
    const check = ([first, body]) => {
      const noise = packet(Buffer.from(first).toString('hex'), body.toString('hex', 0, body.length & ~3));
      expect(parseRtcp(Buffer.concat([noise, hex(PLI_HEX)])).packets.at(-1)).toEqual(PLI);
    };
    forAll(fc.tuple(start, bytes(0, 64)), check, 3000);
  }, 60_000);
});

describe('layouts that tshark does not dissect, worked out from their RFCs', () => {
  const inXr = (...blocks) => ({ type: 'xr', ssrc: 1, blocks });
  it.each([
    [
      'ECN feedback',
      { type: 'ecn', ssrc: 1, media: 2, highestSequence: 0x10009, counters: COUNTERS },
      hex(`88cd0007 00000001 00000002 00010009 ${COUNTERS_HEX}`),
    ],
    [
      'an ECN summary',
      inXr({ type: 'ecn-summary', entries: [{ media: 2, counters: COUNTERS }] }),
      xr(`0d000005 00000002 ${COUNTERS_HEX}`),
    ],
    ['an ECN summary of no senders', inXr({ type: 'ecn-summary', entries: [] }), xr('0d000000')],
    [
      'pause and resume',
      { type: 'pause-resume', ssrc: 1, fci: hex('00000002 10000005') },
      hex('89cd0004 00000001 00000000 00000002 10000005'),
    ],
    [
      'congestion feedback',
      {
        type: 'ccfb',
        ssrc: 1,
        reportTime: 9,
        blocks: [
          { media: 2, beginSequence: 0xffff, packets: [{ ecn: ECT0, age: 5 }, null, { ecn: CE, age: 0 }] },
        ],
      },
      hex('8bcd0006 00000001 00000002 ffff0003 c005 0000 e000 0000 00000009'),
    ],
    [
      'thinned post-repair loss across a wrap',
      inXr({
        type: 'post-repair-loss-rle',
        media: 2,
        thinning: 2,
        beginSequence: 0xfffb,
        endSequence: 5,
        bits: [true, false, true],
      }),
      xr('0a020003 00000002 fffb0005 d000 0000'),
    ],
    [
      'a discard count with its measurement',
      inXr(
        {
          type: 'measurement',
          media: 2,
          firstSequence: 3,
          intervalFirstSequence: 4,
          lastSequence: 5,
          intervalDuration: 6,
          cumulativeDuration: { seconds: 7, fraction: 8 },
        },
        { type: 'discard-count', media: 2, span: 'cumulative', cause: 'late', count: 9 },
      ),
      xr(`${MEASUREMENT_HEX} 18e00002 00000002 00000009`),
    ],
  ])('reads and writes %s', (_, value, datagram) => {
    expect(writeRtcp([value]).toString('hex')).toBe(datagram.toString('hex'));
    expect(parseRtcp(datagram)).toEqual({ packets: [value], malformed: 0 });
  });

  it("reads both of RFC 3611 §4.1's encodings of 45 packets with the 22nd and 24th lost", () => {
    for (const chunks of ['ffff febf ffff 0000', '4015 afff 4009 0000']) {
      const [block] = parseRtcp(xr(`01000004 00000002 35fd362a ${chunks}`)).packets[0].blocks;
      expect(block.bits).toEqual(range(45).map((index) => index !== 21 && index !== 23));
    }
  });
});

describe('bad RTCP', () => {
  it.each([
    ['nothing', ''],
    ['version 1', '41ce0002 00000001 00000002'],
    ['a later packet of version 0', `${PLI_HEX} 00000000`],
    ['a length past the end', '81ce0003 00000001 00000002'],
    ['trailing bytes', `${PLI_HEX} 80c9`],
    ['a padding count of zero', 'a0c90002 00000001 00000000'],
    ['padding that reaches into the header', 'a0c90002 00000001 00000009'],
  ])('refuses a datagram with %s', (_, digits) => {
    expect(parseRtcp(hex(digits))).toBeUndefined();
  });

  it.each([
    ['an SR without sender information', '80c8', '00000001'],
    ['an RR with fewer blocks than its count', '81c9', '00000001'],
    ['an SDES item that overruns', '81ca', '00000001 01056162'],
    ['a BYE reason that overruns', '81cb', '00000001 04616263'],
    ['an APP without a name', '80cc', '00000001'],
    ['an empty NACK', '81cd', '00000001 00000002'],
    ['an empty TMMBR', '83cd', '00000001 00000000'],
    ['half a FIR entry', '84ce', '00000001 00000000 00000002'],
    ['a REMB with fewer streams than its count', '8fce', '00000001 00000000 52454d42 01000001'],
    ['overlong ECN feedback', '88cd', `00000001 00000002 00000000 ${COUNTERS_HEX} 00000000`],
    ['transport-cc without its deltas', '8fcd', '00000001 00000002 00000003 00000000 2003 0101'],
    ['transport-cc with the reserved status', '8fcd', '00000001 00000002 00000001 00000000 6001 0101'],
    [
      'congestion feedback that counts its timestamp as entries',
      '8bcd',
      '00000001 00000002 00000002 80008000',
    ],
  ])('skips and counts %s, and keeps its neighbours', (_, start, body) => {
    const datagram = Buffer.concat([hex(PLI_HEX), packet(start, body), hex(PLI_HEX)]);
    expect(parseRtcp(datagram)).toEqual({ packets: [PLI, PLI], malformed: 1 });
  });

  it.each([
    ['an ECN summary whose length is no multiple of five', `0d000006 00000002 ${COUNTERS_HEX} 00000000`],
    ['a discard count without a measurement', '18e00002 00000002 00000009'],
    ['a short measurement', '0e000001 00000002'],
    ['a partial DLRR entry', '05000002 00000002 00000003'],
    ['chunks that stop short of their range', '01000003 00000002 00000020 4010 0000'],
    ['a run that passes the end of its range', '01000003 00000002 00000020 4021 0000'],
  ])('skips and counts %s, and keeps the other XR blocks', (_, block) => {
    const packets = [{ type: 'xr', ssrc: 1, blocks: [RRTR, RRTR] }];
    expect(parseRtcp(xr(`${RRTR_HEX} ${block} ${RRTR_HEX}`))).toEqual({ packets, malformed: 1 });
  });

  it('keeps the XR blocks before one that overruns', () => {
    expect(parseRtcp(xr(`${RRTR_HEX} 04000009`))).toEqual({
      packets: [{ type: 'xr', ssrc: 1, blocks: [RRTR] }],
      malformed: 1,
    });
  });

  it.each([
    ['sampled', '18600002 00000002 00000009', 1],
    ['of the reserved type', '18f00002 00000002 00000009', 1],
    ['for another stream than was measured', '18e00002 00000003 00000009', 1],
    ['measured in a later packet of its compound', '18e00002 00000002 00000009', 0],
  ])('judges a discard count that is %s', (_, block, malformed) => {
    const parsed = parseRtcp(Buffer.concat([xr(block), xr(MEASUREMENT_HEX)]));
    expect([parsed.malformed, parsed.packets[0].blocks.length]).toEqual([malformed, 1 - malformed]);
  });

  it('bounds the entries that a whole datagram expands to', () => {
    const lossRun = xr('01000003 00000002 00003fff 3fff 0000');
    const transportRun = packet('8fcd', '00000001 00000002 00003ffe 00000000 1fff 1fff');
    const { packets, malformed } = parseRtcp(Buffer.concat(range(20).flatMap(() => [lossRun, transportRun])));
    expect(
      packets.flatMap((each) => each.arrivals ?? each.blocks.flatMap((block) => block.bits)).length,
    ).toBe(0x3fff + 0x3ffe);
    expect(malformed).toBe(38);
  });
});

describe('RTCP as peers write it', () => {
  it('accepts padding on a packet that is not the last', () => {
    const { packets } = parseRtcp(hex(`afcd0005 00000001 00000002 00070001 00000100 2001 08 01 ${PLI_HEX}`));
    expect(packets).toMatchObject([{ baseSequence: 7, referenceTime: 1, arrivals: [2] }, PLI]);
  });

  it('reads a report with a profile extension, and a last chunk without its terminator', () => {
    const { packets } = parseRtcp(hex('80c90002 00000001 deadbeef 81ca0002 00000001 01026162'));
    expect(packets).toEqual([
      { type: 'rr', ssrc: 1, blocks: [] },
      { type: 'sdes', chunks: [cnameChunk(1, 'ab')] },
    ]);
  });

  it('does not take other application feedback for REMB', () => {
    expect(parseRtcp(packet('8fce', '00000001 00000002 4c4e5446')).packets).toMatchObject([
      { type: 'opaque-feedback', fci: Buffer.from('LNTF') },
    ]);
  });

  it('finds a CNAME among other items', () => {
    const note = { id: 7, value: Buffer.from('away') };
    expect(cnameOf({ ssrc: 1, items: [note, ...cnameChunk(1, 'zoë').items] })).toBe('zoë');
    expect(cnameOf({ ssrc: 1, items: [note] })).toBeUndefined();
  });
});

describe('values that do not fit their fields', () => {
  it('spills blocks, chunks and SSRCs past the 31st into further packets', () => {
    const ssrcs = range(63);
    const blocks = ssrcs.map((media) => ({ ...REPORT_BLOCK, media }));
    const chunks = ssrcs.map((ssrc) => cnameChunk(ssrc, 'a'));
    const sender = { type: 'sr', ssrc: 1, ntp: RRTR.ntp, timestamp: 0, packets: 0, octets: 0, blocks };
    const reports = reread(sender);
    expect(reports.map(({ type }) => type)).toEqual(['sr', 'rr', 'rr']);
    expect(reports.flatMap((each) => each.blocks)).toEqual(blocks);
    expect(rtcpSize(sender)).toBe(28 + 8 + 8 + 63 * 24);
    expect(reread({ type: 'sdes', chunks }).flatMap((each) => each.chunks)).toEqual(chunks);
    expect(reread({ type: 'bye', ssrcs }).flatMap((each) => each.ssrcs)).toEqual(ssrcs);
  });

  it('clamps loss, and wraps counters', () => {
    const blocks = [
      { ...REPORT_BLOCK, lost: 1e9, fractionLost: 256 },
      { ...REPORT_BLOCK, lost: -1e9 },
    ];
    expect(
      reread({ type: 'sr', ssrc: -1, ntp: RRTR.ntp, timestamp: 0, packets: 0, octets: 2 ** 32 + 5, blocks }),
    ).toMatchObject([
      {
        ssrc: 0xffffffff,
        octets: 5,
        blocks: [
          { lost: 0x7fffff, fractionLost: 255 },
          { lost: -0x800000, fractionLost: 0 },
        ],
      },
    ]);
  });

  it('never rounds a bitrate up', () => {
    expect(reread({ type: 'remb', ssrc: 1, bitrate: 1_000_003, streams: [] })[0].bitrate).toBe(1_000_000);
  });

  it('cuts off long text', () => {
    expect(cnameOf(reread({ type: 'sdes', chunks: [cnameChunk(1, 'x'.repeat(300))] })[0].chunks[0])).toBe(
      'x'.repeat(255),
    );
  });

  it('leaves out feedback that has no entries', () => {
    expect(
      reread({ type: 'nack', ssrc: 1, media: 2, sequences: [] }, { type: 'fir', ssrc: 1, entries: [] }, PLI),
    ).toEqual([PLI]);
    expect(rtcpSize({ type: 'nack', ssrc: 1, media: 2, sequences: [] })).toBe(0);
  });

  it('loses no NACK that is out of order or repeated', () => {
    expect(reread({ type: 'nack', ssrc: 1, media: 2, sequences: [9, 9, 3, 65535, 0] })[0].sequences).toEqual([
      9, 3, 65535, 0,
    ]);
  });

  it('does not let an unrepresentable arrival skew the later ones', () => {
    const feedback = {
      type: 'transport-cc',
      ssrc: 1,
      media: 2,
      baseSequence: 0,
      serial: 0,
      referenceTime: 0,
    };
    expect(reread({ ...feedback, arrivals: [0.1, 0.2, 9000, 9001] })[0].arrivals).toEqual([
      0, 0.25, 8192, 9001,
    ]);
  });

  it('marks an age that is out of range, and omits an empty block', () => {
    const packets = [20_000, -1].map((age) => ({ ecn: ECT0, age }));
    const blocks = [
      { media: 2, beginSequence: 0, packets },
      { media: 3, beginSequence: 0, packets: [] },
    ];
    expect(reread({ type: 'ccfb', ssrc: 1, reportTime: 0, blocks })[0].blocks).toMatchObject([
      { packets: [{ age: AGE_OVER_RANGE }, { age: AGE_UNKNOWN }] },
    ]);
  });
});
