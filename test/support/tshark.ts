import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { requirePeer } from './peers.ts';

const PORT = 5004;
const LINKTYPE_IPV4 = 228;
const EXPERT_WARNING = 0x60_0000;
const DIAGNOSTICS = ['frame.protocols', '_ws.malformed', '_ws.expert.severity', '_ws.expert.message'];

export interface DissectOptions {
  /** `rtp`, the default, also hands RTCP and STUN on the same port to their dissectors. */
  as?: 'rtp' | 'rtcp' | 'stun' | 'sctp';
  /** Display-filter names, such as `rtcp.ssrc.jitter`. */
  fields?: string[];
  /** Further arguments, such as `['-d', 'rtp.pt==96,vp8']`. */
  args?: string[];
}

export interface Dissection {
  /** Per datagram, every occurrence of each requested field, as tshark prints it. */
  frames: Record<string, string[]>[];
  /** A line for each datagram that is unrecognised or malformed, or that draws a warning or an error. */
  problems: string[];
}

/**
 * Has tshark dissect UDP payloads. It takes about a second to start, so pass many at once.
 * Version 4.0 reads past a loss or duplicate RLE block, and so calls a sound datagram malformed
 * if it ends with one.
 */
export async function dissect(
  datagrams: readonly Uint8Array[],
  options: DissectOptions = {},
): Promise<Dissection> {
  const { as = 'rtp', fields = [], args = [] } = options;
  if (datagrams.length === 0)
    throw new Error('There are no datagrams to dissect, so nothing would be checked.');
  const tshark = requirePeer('tshark');
  const folder = await mkdtemp(join(tmpdir(), 'weir-tshark-'));
  try {
    const file = join(folder, 'capture.pcap');
    await writeFile(file, pcap(datagrams));
    const columns = [...new Set([...DIAGNOSTICS, ...fields])].flatMap((field) => ['-e', field]);
    const { stdout } = await promisify(execFile)(
      tshark,
      ['-n', '-r', file, '-d', `udp.port==${PORT},${as}`, ...args, '-T', 'json', ...columns],
      // The developer's own Wireshark preferences must not change the result.
      { env: { ...process.env, WIRESHARK_CONFIG_DIR: folder }, maxBuffer: 2 ** 28 },
    );
    const layers = JSON.parse(stdout).map((frame) => frame._source.layers);
    if (layers.length !== datagrams.length)
      throw new Error(`tshark read ${layers.length} of ${datagrams.length} datagrams.`);
    return {
      frames: layers.map((frame) => Object.fromEntries(fields.map((field) => [field, frame[field] ?? []]))),
      problems: layers.flatMap((frame, index) => {
        const problem = problemOf(frame);
        return problem
          ? [`datagram ${index}: ${problem}: ${Buffer.from(datagrams[index]).toString('hex', 0, 200)}`]
          : [];
      }),
    };
  } finally {
    await rm(folder, { recursive: true });
  }
}

function problemOf(frame: Record<string, string[] | undefined>): string | undefined {
  const serious = frame['_ws.expert.severity']?.some((severity) => Number(severity) >= EXPERT_WARNING);
  if (serious || frame['_ws.malformed']) return frame['_ws.expert.message']?.join('; ') ?? 'malformed';
  return /:udp:(rtp|s?rtcp|stun|dtls|sctp)/.test(frame['frame.protocols']?.[0] ?? '')
    ? undefined
    : 'not recognised';
}

/** A capture of one loopback flow, with a datagram every millisecond. */
function pcap(datagrams: readonly Uint8Array[]): Buffer {
  const header = words(0xa1b2_c3d4, 0x0002_0004, 0, 0, 0x4_0000, LINKTYPE_IPV4);
  const records = datagrams.flatMap((payload, index) => {
    const length = 28 + payload.length;
    return [
      words(Math.floor(index / 1000), (index % 1000) * 1000, length, length),
      words(0x4500_0000 + length, 0, 0x4011_0000, 0x7f00_0001, 0x7f00_0001),
      words((PORT + 2) * 0x1_0000 + PORT, (length - 20) * 0x1_0000),
      payload,
    ];
  });
  return Buffer.concat([header, ...records]);
}

function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  for (const [index, value] of values.entries()) bytes.writeUInt32BE(value, 4 * index);
  return bytes;
}
