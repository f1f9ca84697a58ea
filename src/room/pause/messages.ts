import { dropReasons } from '../../base/drops.ts';
import { counter } from '../../base/meter.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { BitrateLimit, PauseResume } from '../../wire/rtcp/packets.ts';
import {
  DRAFT_PAUSE_TYPES,
  type DraftPauseEntry,
  PAUSE_TYPES,
  type PauseEntry,
  parseDraftPauseEntries,
  parsePauseEntries,
  writeDraftPauseEntry,
  writePauseEntry,
} from '../../wire/rtcp/pause-entries.ts';
import type { PausePeer } from './peer.ts';

export const PAUSE_DROPS = dropReasons('malformed-pause', 'pause-not-negotiated', 'pause-rate-limit');

const MESSAGES = counter(
  'weir_pause_messages_total',
  'Pause and resume messages, TMMBR and TMMBN included.',
  {
    type: [...new Set([...PAUSE_TYPES, ...DRAFT_PAUSE_TYPES, 'tmmbr', 'tmmbn'])],
    direction: ['in', 'out'],
  },
);

export type Limit = BitrateLimit['entries'][number];

/**
 * A pause message in any dialect. `target` is the SSRC by which this leg knows the stream: one of its routes,
 * for a `PauseGate`, or one of its own streams, for a `Consensus`. `from` is the SSRC that sent the packet.
 */
export type PauseMessage = { target: Ssrc; from: Ssrc } & (
  | ({ dialect: 'rfc7728' } & PauseEntry)
  | ({ dialect: 'draft' } & DraftPauseEntry)
  | { dialect: 'tmmbr'; type: 'tmmbr'; bitrate: number; overhead: number }
  | { dialect: 'tmmbr'; type: 'tmmbn'; limits: Limit[] }
);

/** Decodes a packet in the leg's dialect. A malformed one is counted as a drop, and yields no messages. */
export function readPauseMessages(packet: PauseResume | BitrateLimit, peer: PausePeer): PauseMessage[] {
  const messages = decode(packet, peer);
  if (!messages) peer.drops.count(PAUSE_DROPS['malformed-pause']);
  for (const { type } of messages ?? []) peer.meter.count(MESSAGES, type, 'in');
  return messages ?? [];
}

function decode(packet: PauseResume | BitrateLimit, peer: PausePeer): PauseMessage[] | undefined {
  const from = packet.ssrc;
  if (packet.type !== 'pause-resume') {
    const dialect = 'tmmbr';
    if (packet.type === 'tmmbn')
      return [{ dialect, type: 'tmmbn', from, target: from, limits: packet.entries }];
    return packet.entries.map(({ ssrc, ...limit }) => ({
      dialect,
      type: 'tmmbr',
      from,
      target: ssrc,
      ...limit,
    }));
  }
  if (peer.pauseDialect === 'rfc7728') {
    return parsePauseEntries(packet.fci)?.map((entry) => ({ dialect: 'rfc7728', from, ...entry }));
  }
  return parseDraftPauseEntries(packet.fci)?.flatMap((entry): PauseMessage[] => {
    if (entry.type === 'pause' || entry.type === 'resume') return [{ dialect: 'draft', from, ...entry }];
    // In an acknowledgement the target field names the requester, and the packet's own SSRC names the stream.
    return entry.target === peer.ssrc ? [{ dialect: 'draft', from, ...entry, target: from }] : [];
  });
}

export function sendEntry(peer: PausePeer, from: Ssrc, entry: PauseEntry | DraftPauseEntry): void {
  const fci = 'serial' in entry ? writeDraftPauseEntry(entry) : writePauseEntry(entry);
  peer.meter.count(MESSAGES, entry.type, 'out');
  peer.sendFeedback([{ type: 'pause-resume', ssrc: from, fci }]);
}

/** The per-packet overhead that Weir states in its own limits: the IPv4, UDP and RTP headers. */
export const PACKET_OVERHEAD = 40;

export function sendLimits(peer: PausePeer, packet: BitrateLimit): void {
  peer.meter.count(MESSAGES, packet.type, 'out');
  peer.sendFeedback([packet]);
}
