import { describe, expect, it } from 'vitest';
import { writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { hex } from '../support/packets.ts';
import { beforeAllWith } from '../support/peers.ts';
import { samples } from '../support/properties.ts';
import { dissect } from '../support/tshark.ts';
import { PACKETS } from './rtcp-arbitraries.ts';

const ssrc = 0xf1020304;
const media = 0x85060708;
const block = {
  media,
  fractionLost: 25,
  lost: -3,
  highestSequence: 70_000,
  jitter: 11,
  lastSr: 12,
  delaySinceLastSr: 13,
};
const counters = { ect0: 1, ect1: 2, ce: 3, notEct: 4, lost: 5, duplicates: 6 };
const inXr = (...blocks) => ({ type: 'xr', ssrc, blocks });
/** Follows each RLE block below, because tshark 4.0 reads past one that ends its datagram. */
const RRTR = { type: 'rrtr', ntp: { seconds: 3_913_056_000, fraction: 2 ** 31 } };
const bits = [...Array(20).fill(true), false, true, false];

/** A packet, and what tshark should print for its fields under `rtcp.`. */
const CASES = {
  SR: [
    {
      type: 'sr',
      ssrc,
      ntp: { seconds: 3_900_000_000, fraction: 5 },
      timestamp: 6,
      packets: 7,
      octets: 8,
      blocks: [block],
    },
    {
      pt: 200,
      senderssrc: ssrc,
      'timestamp.ntp.msw': 3_900_000_000,
      'timestamp.ntp.lsw': 5,
      'timestamp.rtp': 6,
      'sender.packetcount': 7,
      'sender.octetcount': 8,
      'ssrc.identifier': media,
    },
  ],
  RR: [
    { type: 'rr', ssrc, blocks: [block] },
    {
      pt: 201,
      'ssrc.fraction': 25,
      'ssrc.cum_nr': -3,
      'ssrc.ext_high': 70_000,
      'ssrc.jitter': 11,
      'ssrc.lsr': 12,
      'ssrc.dlsr': 13,
    },
  ],
  'a spilled RR': [
    { type: 'rr', ssrc, blocks: Array(33).fill(block) },
    { pt: [201, 201], rc: [31, 2] },
  ],
  SDES: [
    { type: 'sdes', chunks: [cnameChunk(ssrc, 'ab'), cnameChunk(media, 'cdefg')] },
    { pt: 202, 'ssrc.identifier': [ssrc, media], 'sdes.type': [1, 0, 1, 0], 'sdes.text': ['ab', 'cdefg'] },
  ],
  BYE: [
    { type: 'bye', ssrcs: [ssrc, media], reason: Buffer.from('gone') },
    { pt: 203, 'ssrc.identifier': [ssrc, media], 'sdes.text': 'gone' },
  ],
  APP: [
    { type: 'app', ssrc, subtype: 3, name: 'test', data: hex('c1020304') },
    { pt: 204, 'app.subtype': 3, 'app.name': 'test', 'app.data': 'c1020304' },
  ],
  NACK: [
    { type: 'nack', ssrc, media, sequences: [100, 101, 116, 117] },
    {
      'rtpfb.fmt': 1,
      senderssrc: ssrc,
      mediassrc: media,
      'rtpfb.nack_pid': [100, 101, 116, 117],
      'rtpfb.nack_blp': [0x8001, 0],
    },
  ],
  PLI: [
    { type: 'pli', ssrc, media },
    { 'psfb.fmt': 1, mediassrc: media },
  ],
  FIR: [
    { type: 'fir', ssrc, entries: [{ media, serial: 200 }] },
    { 'psfb.fmt': 4, mediassrc: 0, 'psfb.fir.fci.ssrc': media, 'psfb.fir.fci.csn': 200 },
  ],
  TMMBR: [
    { type: 'tmmbr', ssrc, entries: [{ ssrc: media, bitrate: 1_000_000, overhead: 40 }] },
    {
      'rtpfb.fmt': 3,
      'rtpfb.tmmbr.fci.ssrc': media,
      'rtpfb.tmmbr.fci.exp': 3,
      'rtpfb.tmmbr.fci.mantissa': 125_000,
      'rtpfb.tmmbr.fci.measuredoverhead': 40,
    },
  ],
  TMMBN: [
    { type: 'tmmbn', ssrc, entries: [{ ssrc: media, bitrate: 0, overhead: 0 }] },
    { 'rtpfb.fmt': 4, 'rtpfb.tmmbr.fci.mantissa': 0 },
  ],
  REMB: [
    { type: 'remb', ssrc, bitrate: 2_500_000, streams: [media, 9] },
    {
      'psfb.fmt': 15,
      'psfb.remb.fci.br_exp': 4,
      'psfb.remb.fci.br_mantissa': 156_250,
      'psfb.remb.fci.ssrc': [media, 9],
    },
  ],
  'SR-REQ': [
    { type: 'sr-request', ssrc, media },
    { 'rtpfb.fmt': 5, mediassrc: media },
  ],
  'the header of ECN feedback': [
    { type: 'ecn', ssrc, media, highestSequence: 1, counters },
    { 'rtpfb.fmt': 8, mediassrc: media, length: 7 },
  ],
  'transport-cc': [
    {
      type: 'transport-cc',
      ssrc,
      media,
      baseSequence: 65_000,
      serial: 9,
      referenceTime: 77,
      arrivals: [1, null, 2, 102, 101, ...Array(22).fill(null), 103],
    },
    {
      'rtpfb.fmt': 15,
      'rtpfb.transportcc.baseseq': 65_000,
      'rtpfb.transportcc.statuscount': 28,
      'rtpfb.transportcc.reftime': 77,
      'rtpfb.transportcc.pktcount': 9,
      'rtpfb.transportcc.pktchunk': [0b11_01_00_01_10_10_00_00, 20, 0x2001],
      'rtpfb.transportcc.recv_delta': [4, 4, 400, 0xfffc, 8],
    },
  ],
  'loss RLE': [
    inXr({ type: 'loss-rle', media, thinning: 1, beginSequence: 10, endSequence: 56, bits }, RRTR),
    {
      'xr.bt': [1, 4],
      'xr.tf': 1,
      'xr.beginseq': 10,
      'xr.endseq': 56,
      'xr.chunk.length': 20,
      'xr.chunk.bit_vector': 0x2000,
    },
  ],
  'duplicate RLE': [
    inXr({ type: 'duplicate-rle', media, thinning: 0, beginSequence: 10, endSequence: 33, bits }, RRTR),
    { 'xr.bt': [2, 4], 'ssrc.identifier': media, 'xr.chunk.length': 20 },
  ],
  RRTR: [inXr(RRTR), { 'xr.bt': 4, 'xr.timestamp': 'Jan  1, 2024 00:00:00.500000000 UTC' }],
  DLRR: [
    inXr({ type: 'dlrr', entries: [{ receiver: media, lastRr: 5, delaySinceLastRr: 6 }] }),
    { 'xr.bt': 5, 'ssrc.identifier': media, 'xr.lrr': 5, 'xr.dlrr': 6 },
  ],
};

describe('RTCP as tshark reads it', () => {
  let frames = [];

  beforeAllWith(
    ['tshark'],
    async () => {
      const cases = Object.values(CASES);
      const fields = cases.flatMap(([, expected]) => Object.keys(expected).map((field) => `rtcp.${field}`));
      ({ frames } = await dissect(
        cases.map(([packet]) => writeRtcp([packet])),
        { as: 'rtcp', fields },
      ));
    },
    60_000,
  );

  it.each(Object.keys(CASES).map((name, index) => [name, index]))('finds our values in %s', (name, index) => {
    for (const [field, expected] of Object.entries(CASES[name][1])) {
      const printed = frames[index][`rtcp.${field}`].map((text) =>
        Number.isNaN(Number(text)) ? text : Number(text),
      );
      expect(printed, field).toEqual([expected].flat());
    }
  });

  it('finds nothing malformed in them, or in generated packets', async () => {
    const types = [
      'sr',
      'rr',
      'nack',
      'pli',
      'fir',
      'tmmbr',
      'tmmbn',
      'remb',
      'sr-request',
      'ecn',
      'pause-resume',
      'ccfb',
      'transport-cc',
    ];
    const packets = [
      ...Object.values(CASES).map(([packet]) => packet),
      ...types.flatMap((type) => samples(PACKETS[type], 40)),
    ];
    const { problems } = await dissect(packets.map((packet) => writeRtcp([packet])));
    expect(problems).toEqual([]);
  }, 60_000);

  it('does report a datagram that is cut short, or not RTP at all', async () => {
    const { problems } = await dissect([writeRtcp([CASES.SR[0]]).subarray(0, 30), Buffer.alloc(20, 0xff)]);
    expect(problems).toHaveLength(2);
  }, 60_000);
});
