import type { Format } from '../../../leg/description.ts';
import { Memory, NOT_ECT } from '../../../wire/datagram.ts';
import { extendSequence, timestampDistance } from '../../../wire/numbers.ts';
import { readVideoHeader } from '../../../wire/payload/video.ts';
import { ABSENT } from '../../../wire/payload/video-header.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import { ParsedPacket } from '../parsed-packet.ts';
import type { SourceStream } from '../source-stream.ts';
import type { KeyFrameHistory } from './history.ts';

/** A key-frame history on its way to another relay. */
export interface HistoryCopy {
  /** Consecutive packets from the key frame's first on, in base64. One that is missing is empty. */
  packets: string[];
  /** The sender's number of the last of them, and how many ms ago its frame arrived. */
  lastSequence: number;
  idleMs: number;
}

/** Describes a copy's first `length` packets, which hold its key frame, and the bytes of the whole. */
export interface KeyFrameCopy extends Omit<HistoryCopy, 'packets'> {
  length: number;
  awaitedBytes: number;
}

const found = new ParsedPacket();

const encode = ({ memory, start, end }: RtpPacket): string => memory.bytes.toString('base64', start, end);

/** Returns undefined if the source has no history. */
export function copyHistory({ lateStart, highest, stream }: SourceStream): HistoryCopy | undefined {
  if (!lateStart?.history.isWhole) return undefined;
  const { history } = lateStart;
  const packets = history.lead.map(encode);
  for (let sequence = history.keySequence; sequence <= history.lastSequence; sequence++)
    packets.push(history.find(sequence, found) ? encode(found.packet) : '');
  const lastSequence = history.lastSequence - (highest - stream.reception.highest);
  return { packets, lastSequence, idleMs: stream.session.timeline.now - history.latestAt };
}

/** `copy` is that of `history`, made just now. */
export function keyFrameOf(
  history: KeyFrameHistory,
  copy: HistoryCopy,
  { codec, clockRate }: Format,
): KeyFrameCopy {
  let sequence = history.keySequence;
  for (; sequence < history.lastSequence; sequence++) {
    if (!history.find(sequence, found) || !found.packet.marker) continue;
    readVideoHeader(found.video, codec, found.packet);
    // Parameter sets may have a timestamp and a marker of their own.
    if (found.video.hasSlice || !found.video.hasParameterSet) break;
  }
  const rest = history.lastSequence - sequence;
  const age = (1000 * timestampDistance(history.latestTimestamp, history.keyTimestamp)) / clockRate;
  return {
    length: copy.packets.length - rest,
    lastSequence: copy.lastSequence - rest,
    idleMs: copy.idleMs + age,
    awaitedBytes: history.bytes,
  };
}

/**
 * Gives the source of a remote leg the history that its own relay has, unless it has one by now. With
 * `awaitedBytes` it is only the key frame, which viewers are shown until the whole replaces it.
 */
export function adoptHistory(
  source: SourceStream,
  { packets, lastSequence, idleMs }: HistoryCopy,
  awaitedBytes = 0,
): void {
  const { lateStart, stream, highest } = source;
  if (!lateStart || lateStart.history.isWhole) return;
  const { reception, format, session } = stream;
  const last = extendSequence(lastSequence, reception.highest) + highest - reception.highest;
  const arrival = session.timeline.now - idleMs;
  const parsed = packets.flatMap((text, index) => {
    const media = new ParsedPacket();
    const memory = new Memory(Buffer.from(text, 'base64'));
    if (!media.packet.read({ memory, start: 0, end: memory.bytes.length, ecn: NOT_ECT, arrival })) return [];
    media.sequence = last - (packets.length - 1 - index);
    source.readHeader(media.video, format.codec, media.packet, false);
    return [media];
  });
  const newest = parsed.at(-1);
  if (!newest) return;

  // Wraps of the picture id are counted back from the live packets'.
  let near = source.picture;
  for (const media of parsed.toReversed())
    if (media.video.pictureIdAt !== ABSENT) near = media.picture = media.video.extendPictureId(near);
  // A source that has gone still sends no live packet to set these by.
  if (last >= highest || !source.live) {
    source.picture = parsed.findLast(({ video }) => video.pictureIdAt !== ABSENT)?.picture ?? 0;
    source.clock.note(newest.packet);
  }
  source.lastKeyAt = session.timeline.now;
  lateStart.adopt(parsed, awaitedBytes);
}
