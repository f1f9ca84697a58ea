import type { Ssrc } from '../numbers.ts';

/** The message types of RFC 7728 and of its draft, indexed by their values on the wire. */
export const PAUSE_TYPES = ['pause', 'resume', 'paused', 'refused'] as const;
export const DRAFT_PAUSE_TYPES = ['pause', 'resume', 'pack', 'rack', 'nack', 'refuse'] as const;

/**
 * One pause message in the format of RFC 7728 §7. `lastSequence` is the extended sequence number of the last
 * packet that was sent before the pause.
 */
export type PauseEntry =
  | { type: 'pause' | 'resume' | 'refused'; target: Ssrc; pauseId: number }
  | { type: 'paused'; target: Ssrc; pauseId: number; lastSequence: number };

/**
 * One pause message in the format of draft-westerlund-avtext-rtp-stream-pause §7. `target` is the stream in
 * a request, and the requester in an acknowledgement.
 */
export interface DraftPauseEntry {
  type: (typeof DRAFT_PAUSE_TYPES)[number];
  target: Ssrc;
  serial: number;
}

const ENTRY_SIZE = 8;

/**
 * Parses feedback control information (FCI) in the format of RFC 7728, skipping reserved types and unknown
 * parameters. Returns undefined if it is malformed.
 */
export function parsePauseEntries(fci: Buffer): PauseEntry[] | undefined {
  const entries: PauseEntry[] = [];
  let at = 0;
  do {
    if (at + ENTRY_SIZE > fci.length) return undefined;
    const target = fci.readUInt32BE(at);
    const type = PAUSE_TYPES[fci.readUInt8(at + 4) >> 4];
    const words = fci.readUInt8(at + 5);
    const pauseId = fci.readUInt16BE(at + 6);
    const end = at + ENTRY_SIZE + 4 * words;
    if (end > fci.length) return undefined;
    if (type === 'paused') {
      if (words === 0) return undefined;
      entries.push({ type, target, pauseId, lastSequence: fci.readUInt32BE(at + ENTRY_SIZE) });
    } else if (type) {
      entries.push({ type, target, pauseId });
    }
    at = end;
  } while (at < fci.length);
  return entries;
}

export function writePauseEntry(entry: PauseEntry): Buffer {
  const words = entry.type === 'paused' ? 1 : 0;
  const fci = Buffer.alloc(ENTRY_SIZE + 4 * words);
  fci.writeUInt32BE(entry.target, 0);
  fci.writeUInt8(PAUSE_TYPES.indexOf(entry.type) << 4, 4);
  fci.writeUInt8(words, 5);
  fci.writeUInt16BE(entry.pauseId, 6);
  if (entry.type === 'paused') fci.writeUInt32BE(entry.lastSequence >>> 0, ENTRY_SIZE);
  return fci;
}

/**
 * Parses an FCI in the draft's format, skipping reserved types. Returns undefined if it is malformed.
 * The fields are in the order of the draft's prose: target, sequence number, type, reserved.
 */
export function parseDraftPauseEntries(fci: Buffer): DraftPauseEntry[] | undefined {
  if (fci.length === 0 || fci.length % ENTRY_SIZE !== 0) return undefined;
  const entries: DraftPauseEntry[] = [];
  for (let at = 0; at < fci.length; at += ENTRY_SIZE) {
    const type = DRAFT_PAUSE_TYPES[fci.readUInt8(at + 6) >> 4];
    if (type) entries.push({ type, target: fci.readUInt32BE(at), serial: fci.readUInt16BE(at + 4) });
  }
  return entries;
}

export function writeDraftPauseEntry(entry: DraftPauseEntry): Buffer {
  const fci = Buffer.alloc(ENTRY_SIZE);
  fci.writeUInt32BE(entry.target, 0);
  fci.writeUInt16BE(entry.serial, 4);
  fci.writeUInt8(DRAFT_PAUSE_TYPES.indexOf(entry.type) << 4, 6);
  return fci;
}
