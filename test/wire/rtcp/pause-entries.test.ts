import { expect, test } from 'vitest';
import {
  parseDraftPauseEntries,
  parsePauseEntries,
  writeDraftPauseEntry,
  writePauseEntry,
} from '../../../src/wire/rtcp/pause-entries.ts';

const bytes = (hex) => Buffer.from(hex.replaceAll(' ', ''), 'hex');
const target = 0xdeadbeef;

test.each([
  ['deadbeef 00 00 0003', { type: 'pause', target, pauseId: 3 }],
  ['deadbeef 10 00 fffe', { type: 'resume', target, pauseId: 65534 }],
  ['deadbeef 20 01 0102 80010002', { type: 'paused', target, pauseId: 258, lastSequence: 0x80010002 }],
  ['deadbeef 30 00 000b', { type: 'refused', target, pauseId: 11 }],
])('%s is laid out as in figure 6 of RFC 7728', (hex, entry) => {
  expect(writePauseEntry(entry)).toEqual(bytes(hex));
  expect(parsePauseEntries(bytes(hex))).toEqual([entry]);
});

test('reserved types, reserved bits and unknown parameters do not hide later entries', () => {
  const fci = bytes(
    '00000001 f0 01 0000 aaaaaaaa  00000002 0f 02 0007 bbbbbbbb cccccccc  00000003 10 00 0008',
  );
  expect(parsePauseEntries(fci)).toEqual([
    { type: 'pause', target: 2, pauseId: 7 },
    { type: 'resume', target: 3, pauseId: 8 },
  ]);
});

test.each([
  ['no entry', ''],
  ['half an entry', 'deadbeef 00 00 0000 deadbeef'],
  ['parameters past the end', 'deadbeef 00 02 0000 00000000'],
  ['PAUSED without its sequence number', 'deadbeef 20 00 0000'],
])('an FCI with %s is malformed', (_, hex) => {
  expect(parsePauseEntries(bytes(hex))).toBeUndefined();
});

test.each(['pause', 'resume', 'pack', 'rack', 'nack', 'refuse'].map((type, code) => [type, code]))(
  "the draft's %s has type %i, after the sequence number",
  (type, code) => {
    const entry = { type, target, serial: 0x1234 };
    expect(writeDraftPauseEntry(entry)).toEqual(bytes(`deadbeef 1234 ${code}000`));
    expect(parseDraftPauseEntries(bytes(`00000001 0000 6000 deadbeef 1234 ${code}fff`))).toEqual([entry]);
  },
);

test.each(['', 'deadbeef 0001 0000 deadbeef'])('the draft FCI "%s" is malformed', (hex) => {
  expect(parseDraftPauseEntries(bytes(hex))).toBeUndefined();
});
