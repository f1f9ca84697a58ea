import type { EcnCounters } from '../../wire/rtcp/packets.ts';
import type { Call } from './call.ts';

const hex = (ssrc: number): string => ssrc.toString(16).padStart(8, '0');

/**
 * Returns the demo's lines of text: the room's statistics from Weir, and then each feature as the endpoints
 * see it.
 */
export async function describeCall(call: Call, native: boolean): Promise<string[]> {
  const rows = [['LEG', 'STREAM', 'SSRC', 'CODEC', 'PACKETS', 'BYTES', 'LOST']];
  let mapped: number | undefined;
  for (const endpoint of call.endpoints) {
    const { streams, routes } = await call.stats(endpoint);
    for (const flow of [...streams, ...routes]) {
      const source = 'source' in flow ? flow.source?.leg : undefined;
      if (endpoint === call.carol && source === call.alice.name) mapped = flow.ssrc;
      const counts = [flow.packets, flow.bytes, flow.lost ?? '-'].map(String);
      rows.push([endpoint.name, source ? `from ${source}` : 'sends', hex(flow.ssrc), flow.codec, ...counts]);
    }
  }
  return [
    ...align(rows, 4),
    '',
    ...align([
      ['Subsessions', subsessions(call, mapped)],
      ['ECN', native ? ecn(call) : 'off, without the native addon'],
      ['Reaggregation', reaggregation(call)],
      ['Pause', pause(call)],
    ]),
  ];
}

const WAITING = 'waiting';

function subsessions({ alice, carol }: Call, mapped: number | undefined): string {
  if (mapped === undefined || !carol.streams.has(mapped)) return WAITING;
  return `alice's ${hex(alice.ssrc)} reaches carol, who has a prefix, as ${hex(mapped)}`;
}

function ecn({ alice, bob }: Call): string {
  const reported = bob.streams.get(alice.ssrc)?.reported;
  if (!reported || !alice.ecnFeedback) return WAITING;
  const show = ({ ect0, ce }: EcnCounters): string => `ECT ${ect0}, CE ${ce}`;
  return `bob (40 ms) reports ${show(reported)}; alice (20 ms) hears ${show(alice.ecnFeedback)}`;
}

function reaggregation({ carol: { heard } }: Call): string {
  if (heard.reports === 0) return WAITING;
  return `${heard.reports} sender reports reached carol in ${heard.datagrams} datagrams`;
}

function pause({ dave, pausing }: Call): string {
  const names = [...pausing].map(({ name }) => name).join(' and ') || 'nobody';
  return `${names} paused dave, who ${dave.paused ? 'has stopped sending' : 'is sending'}`;
}

/** Pads cells into columns. Those from `firstNumeric` on are aligned to the right. */
function align(rows: string[][], firstNumeric = Number.POSITIVE_INFINITY): string[] {
  const pad = (cell: string, column: number): string => {
    const width = Math.max(...rows.map((row) => row[column]?.length ?? 0));
    return column < firstNumeric ? cell.padEnd(width) : cell.padStart(width);
  };
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}
