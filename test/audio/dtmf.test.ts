import { expect, it } from 'vitest';
import { DtmfReader, DtmfWriter } from '../../src/audio/dtmf.ts';
import { TestTimeline } from '../support/timeline.ts';
import { audioPacket } from './packets.ts';
import { collect } from './signals.ts';

function write(digits, clockRate) {
  const writer = new DtmfWriter(clockRate);
  writer.send(digits, 60);
  const reports = [];
  for (let frame = 0; frame < 100; frame++) {
    const report = writer.next((frame * clockRate) / 50);
    if (report) collect(reports)(report);
  }
  return reports;
}

function read(reports, clockRate = 8000) {
  const timeline = new TestTimeline(0);
  const digits = [];
  const reader = new DtmfReader(timeline, (digit, duration) => digits.push(`${digit}:${duration}`));
  for (const report of reports) if (!reader.push(audioPacket(report), clockRate)) digits.push('malformed');
  timeline.advance(1000);
  return digits;
}

const report = (timestamp, hex) => ({ timestamp, payload: Buffer.from(hex, 'hex') });

it('writes a digit as RFC 4733 §2.5.1 has it', () => {
  const lines = write('1#', 8000).map((r) => `${r.timestamp} ${+r.marker} ${r.payload.toString('hex')}`);
  expect(lines.slice(5)).toEqual([
    '1120 1 0b0a00a0',
    '1120 0 0b0a0140',
    '1120 0 0b8a01e0',
    '1120 0 0b8a01e0',
    '1120 0 0b8a01e0',
  ]);
});

it.each([8000, 48000])('reports each digit once at %i Hz', (rate) => {
  expect(read(write('11*d', rate), rate)).toEqual(['1:60', '1:60', '*:60', 'D:60']);
});

it('reports each digit once under any loss that leaves a packet, with stragglers', () => {
  const reports = write('55', 8000);
  for (let mask = 0; mask < 1024; mask++) {
    const kept = reports.filter((_, n) => (mask >> n) & 1);
    expect(read([...kept, ...kept])).toHaveLength(Math.sign(mask & 31) + Math.sign(mask >> 5));
  }
});

it('joins the segments of a long digit, and parts digits that share a packet', () => {
  expect(read([report(0, '070affff'), report(0xffff, '078a1f41')])).toEqual(['7:9192']);
  expect(read([report(0, '018a0320020a00a0'), report(800, '028a0320')])).toEqual(['1:100', '2:100']);
});

it('ignores other events, and refuses what is malformed', () => {
  expect(read([report(0, '208a0320'), report(900, '018a03')])).toEqual(['malformed']);
  const writer = new DtmfWriter(48000);
  expect(() => writer.send('1x', 100)).toThrow('0-9');
  expect(() => writer.send('1', 2000)).toThrow('from 40 to 1360 ms');
  expect(() => writer.send('1'.repeat(129), 100)).toThrow('At most 128');
  expect(writer.next(0)).toBeUndefined();
});
