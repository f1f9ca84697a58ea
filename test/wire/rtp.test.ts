import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { CE, Memory, NOT_ECT } from '../../src/wire/datagram.ts';
import { ExtensionReader, ExtensionWriter } from '../../src/wire/extensions.ts';
import { RtpPacket } from '../../src/wire/rtp.ts';
import { datagramOf, hex, readRtp, rtp, viewRtp } from '../support/packets.ts';
import { bytes, damaged, forAll, list, record, uint } from '../support/properties.ts';
import { dissect } from '../support/tshark.ts';

const elements = (maxId, value) =>
  fc.dictionary(fc.integer({ min: 1, max: maxId }).map(String), value, { maxKeys: 5, noNullPrototype: true });
const extensions = fc.oneof(
  elements(14, bytes(1, 16)),
  elements(20, bytes(0, 18)),
  elements(255, bytes(0, 255)),
);
const fields = record({
  ssrc: uint(32),
  sequence: uint(16),
  timestamp: uint(32),
  payloadType: uint(7),
  marker: fc.boolean(),
  csrcs: list(uint(32), 0, 15),
  extensions,
  padding: fc.oneof(fc.constant(0), uint(8)),
  payload: bytes(0, 40),
});

// One of each for all tests, as in the product, so that state left from another packet shows.
const packet = new RtpPacket();
const reader = new ExtensionReader();
const writer = new ExtensionWriter();

function extensionsOf(view) {
  const found = {};
  reader.open(view);
  while (reader.next())
    found[reader.id] = view.memory.bytes.subarray(reader.start, reader.start + reader.length);
  return found;
}

function fieldsOf(view) {
  const { ssrc, sequence, timestamp, payloadType, marker } = view;
  return {
    ...{ ssrc, sequence, timestamp, payloadType, marker },
    csrcs: Array.from({ length: view.csrcCount }, (_, index) => view.csrc(index)),
    extensions: extensionsOf(view),
    padding: view.end - view.payloadEnd,
    payload: view.memory.bytes.subarray(view.payloadStart, view.payloadStart + view.payloadLength),
  };
}

const withBlock = (block) => Buffer.concat([hex('90000001 00000002 00000003'), block]);

/** The block that the writer makes of `values`, in dirty memory and at an unaligned offset. */
function written(values, twoByte) {
  const memory = new Memory(Buffer.alloc(2048, 0xa5));
  writer.begin(memory, 3, twoByte);
  for (const [id, value] of Object.entries(values)) {
    if (Number(id) % 2)
      writer.copy(Number(id), new Memory(Buffer.concat([hex('ff'), value])), 1, value.length);
    else value.copy(memory.bytes, writer.reserve(Number(id), value.length));
  }
  const end = writer.end();
  expect(memory.bytes.toString('hex', 0, 3)).toBe('a5a5a5');
  return memory.bytes.subarray(3, end);
}

describe('RtpPacket', () => {
  it('reads every field, with CSRCs, either extension form and padding', () => {
    forAll(fields, (sent) => {
      expect(packet.read(datagramOf(rtp(sent), { ecn: CE, arrival: 5 }))).toBe(true);
      expect(fieldsOf(packet)).toEqual(sent);
      expect([packet.ecn, packet.arrival]).toEqual([CE, 5]);
    });
  }, 60_000);

  it('never reads outside a damaged datagram', () => {
    const outcomes = new Set();
    const check = (datagram) => {
      // The memory ends where the datagram does, so a stray read throws.
      const accepted = packet.read({
        memory: new Memory(datagram),
        start: 0,
        end: datagram.length,
        ecn: NOT_ECT,
        arrival: 0,
      });
      outcomes.add(accepted);
      if (!accepted) return;
      const offsets = [12 + 4 * packet.csrcCount, packet.extensionStart];
      for (reader.open(packet); reader.next(); ) offsets.push(reader.start, reader.start + reader.length);
      offsets.push(packet.payloadStart, packet.payloadEnd, datagram.length);
      expect(offsets).toEqual(offsets.toSorted((a, b) => a - b));
    };
    forAll(fc.oneof(damaged(fields.map(rtp)), bytes(0, 80)), check, 3000);
    expect(outcomes.size).toBe(2);
  }, 60_000);

  it.each([
    ['a short header', '80000001 00000002 000000'],
    ['version 1', '40000001 00000002 00000003'],
    ['a missing CSRC', '81000001 00000002 00000003'],
    ['a missing extension header', '90000001 00000002 00000003'],
    ['an extension that overruns', '90000001 00000002 00000003 bede0002 10ff0000'],
    ['a padding count of zero', 'a0000001 00000002 00000003 00'],
    ['padding that reaches into the header', 'a0000001 00000002 00000003 0003'],
  ])('refuses %s', (_, digits) => {
    expect(packet.read(datagramOf(hex(digits)))).toBe(false);
  });
});

describe('header extensions', () => {
  it.each([
    ['skips padding between elements', 'bede0002 10aa0000 20bb0000', { 1: 'aa', 2: 'bb' }],
    ['stops at id 15', 'bede0002 10aaf000 20bb0000', { 1: 'aa' }],
    ['stops at id 0 with a length', 'bede0002 10aa0100 0020bb00', { 1: 'aa' }],
    ['stops at an element that runs into the payload', 'bede0001 10aa21bb cccccccc', { 1: 'aa' }],
    ['stops at a two-byte header that is cut in half', '10000001 0101aa02 00', { 1: 'aa' }],
    ['ignores the application bits', '100f0001 0f001000', { 15: '', 16: '' }],
    ['finds nothing under another profile', 'abac0001 10aa0000', {}],
  ])('%s', (_, block, expected) => {
    const found = Object.entries(extensionsOf(viewRtp(withBlock(hex(block)))));
    expect(Object.fromEntries(found.map(([id, value]) => [id, value.toString('hex')]))).toEqual(expected);
    expect(reader.next()).toBe(false);
  });

  it('finds an element whatever was looked for before', () => {
    const view = viewRtp(rtp({ extensions: { 1: hex('aa'), 5: hex('bbcc') } }));
    expect([5, 9, 1].map((id) => reader.find(view, id) && view.memory.bytes[reader.start])).toEqual([
      0xbb,
      false,
      0xaa,
    ]);
  });

  it('writes exactly the elements that fit the form, and no block if none does', () => {
    forAll(fc.tuple(extensions, fc.boolean()), ([values, twoByte]) => {
      const fitting = Object.entries(values).filter(
        ([id, { length }]) => twoByte || (Number(id) <= 14 && length >= 1 && length <= 16),
      );
      const expected = rtp({ extensions: Object.fromEntries(fitting), twoByte }).subarray(12);
      expect(written(values, twoByte).toString('hex')).toBe(expected.toString('hex'));
    });
  }, 60_000);

  it('does not write id 0, which is padding', () => {
    expect(written({ 0: hex('aa') }, true)).toHaveLength(0);
  });
});

describe('RTP as tshark reads it', () => {
  it("agrees with the extension writer, and with the tests' own builder and reader", async () => {
    const values = { 3: hex('aabbcc'), 14: hex('dd') };
    const sent = {
      ssrc: 0xf1020304,
      sequence: 65_535,
      timestamp: 4e9,
      payloadType: 96,
      marker: true,
      csrcs: [7],
      extensions: values,
      padding: 3,
      payload: hex('0102'),
    };
    const elementFields = { 'rtp.ext.rfc5285.id': ['3', '14'], 'rtp.ext.rfc5285.data': ['aabbcc', 'dd'] };
    const expected = [
      { ...elementFields, 'rtp.ext.profile': ['0xbede'] },
      { ...elementFields, 'rtp.ext.profile': ['0x1000'] },
      {
        ...elementFields,
        'rtp.ssrc': ['0xf1020304'],
        'rtp.seq': ['65535'],
        'rtp.timestamp': ['4000000000'],
        'rtp.p_type': ['96'],
        'rtp.csrc.item': ['0x00000007'],
        'rtp.padding.count': ['3'],
        'rtp.payload': ['0102'],
      },
    ];
    const datagrams = [withBlock(written(values, false)), withBlock(written(values, true)), rtp(sent)];
    const { frames, problems } = await dissect(datagrams, { fields: expected.flatMap(Object.keys) });
    expect(problems).toEqual([]);
    expect(frames).toMatchObject(expected);
    expect(readRtp(rtp(sent))).toEqual({ ...sent, twoByte: false });
  }, 60_000);
});
