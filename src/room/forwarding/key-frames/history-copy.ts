import { Memory, NOT_ECT } from '../../../wire/datagram.ts';
import { extendSequence } from '../../../wire/numbers.ts';
import { ABSENT } from '../../../wire/payload/video-header.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import { ParsedPacket } from '../parsed-packet.ts';
import type { SourceStream } from '../source-stream.ts';

/** A key-frame history on its way to another relay. */
export interface HistoryCopy {
  /** Consecutive packets from the key frame's first on, in base64. One that is missing is empty. */
  packets: string[];
  /** The sender's number of the last of them, and how many ms ago its frame arrived. */
  lastSequence: number;
  idleMs: number;
}

const found = new ParsedPacket();

const encode = ({ memory, start, end }: RtpPacket): string => memory.bytes.toString('base64', start, end);

/** Returns undefined if the source has no history. */
export function copyHistory({ lateStart, highest, stream }: SourceStream): HistoryCopy | undefined {
  if (!lateStart || lateStart.history.isEmpty) return undefined;
  const { history } = lateStart;
  const packets = history.lead.map(encode);
  for (let sequence = history.keySequence; sequence <= history.lastSequence; sequence++)
    packets.push(history.find(sequence, found) ? encode(found.packet) : '');
  const lastSequence = history.lastSequence - (highest - stream.reception.highest);
  return { packets, lastSequence, idleMs: stream.session.timeline.now - history.latestAt };
}

/** Gives the source of a remote leg the history that its own relay has, unless it has one by now. */
export function adoptHistory(source: SourceStream, { packets, lastSequence, idleMs }: HistoryCopy): void {
  const { lateStart, stream, highest } = source;
  if (!lateStart?.history.isEmpty) return;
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
  if (last >= highest) {
    source.picture = parsed.findLast(({ video }) => video.pictureIdAt !== ABSENT)?.picture ?? 0;
    source.clock.note(newest.packet);
  }
  source.lastKeyAt = session.timeline.now;
  lateStart.adopt(parsed);
}
