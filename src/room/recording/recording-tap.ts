import type { Format } from '../../leg/description.ts';
import { isAuxiliary } from '../../leg/formats.ts';
import type { ReceiveStream, StreamRecorder } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import { Recovery } from '../../leg/repair/recovery.ts';
import { type ExtendedSequence, extendSequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import { Backlog } from './backlog.ts';
import type { Recording } from './recording.ts';

/** The original sequence number, which leads a retransmission's payload (RFC 4588 §4). */
const OSN_BYTES = 2;
/** Kept video is not added to a batch that has this many bytes, so that many streams cannot overflow one. */
const FULL_BATCH = 4 << 20;

interface Copy {
  readonly recording: Recording;
  /** The stream's id in that recording. Undefined until the first packet. */
  id: number | undefined;
  /** Undefined for audio, and once it has been used. */
  backlog: Backlog | undefined;
}

/** Copies one stream's packets to the recordings that want it, and votes for them in its pause consensus. */
export class RecordingTap implements StreamRecorder {
  private copies: readonly Copy[] = [];
  private format: Format;
  /** Asks for lost video in a translator room, where otherwise only the receivers do. */
  private recovery: Recovery | undefined;

  constructor(
    readonly stream: ReceiveStream,
    readonly pause: StreamPause,
    readonly simulcast: boolean,
  ) {
    this.format = stream.format;
  }

  get receivers(): number {
    return this.copies.length;
  }

  setRecordings(recordings: readonly Recording[]): void {
    const { stream, copies: before } = this;
    const kept = before.filter(({ recording }) => recordings.includes(recording));
    if (kept.length === before.length && kept.length === recordings.length) return;
    for (const copy of before) if (!kept.includes(copy)) endRun(copy);
    const backlog = stream.kind === 'video' ? new Backlog(stream) : undefined;
    this.copies = recordings.map(
      (recording) =>
        kept.find((copy) => copy.recording === recording) ?? { recording, id: undefined, backlog },
    );
    const isRecorded = recordings.length > 0;
    stream.recorder = isRecorded ? this : undefined;
    if (!isRecorded) {
      this.recovery?.close();
      this.recovery = undefined;
    } else if (stream.kind === 'video' && stream.session.forwardsRtcp) {
      this.recovery ??= new Recovery(stream);
    }
    this.pause.consensus.vote(this, isRecorded);
    if (recordings.length > kept.length && stream.packets > 0) stream.keyFrames.request();
  }

  /** Starts the recording's video again from the kept packets, if the sender has brought it no key frame. */
  catchUp(recording: Recording): void {
    const copy = this.copies.find((each) => each.recording === recording);
    if (!copy?.backlog?.isDue || recording.log.length > FULL_BATCH) return;
    endRun(copy);
    copy.id = recording.startStream(this.stream, this.simulcast, copy.backlog.until);
    copy.backlog.copyTo(recording.log, copy.id);
    copy.backlog = undefined;
  }

  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { stream } = this;
    this.recovery?.note(arrival);
    if (arrival === 'stray' || arrival === 'duplicate') return;
    // A stream that began with DTMF or comfort noise has yet to show its codec.
    if (isAuxiliary(stream.format)) return;
    if (arrival === 'restart' || (stream.format !== this.format && !readAlike(stream.format, this.format))) {
      this.copies.forEach(endRun);
      stream.keyFrames.request();
    }
    this.format = stream.format;
    // DTMF and comfort noise are logged without their payload, so that they do not look like losses.
    const from = format === stream.format ? packet.payloadStart : packet.payloadEnd;
    this.copy(packet, stream.reception.sequence, from);
  }

  onRetransmission(packet: RtpPacket): void {
    if (packet.payloadLength < OSN_BYTES) return;
    const original = packet.memory.view.getUint16(packet.payloadStart);
    const sequence = extendSequence(original, this.stream.reception.highest);
    if (this.recovery?.noteRetransmission(sequence))
      this.copy(packet, sequence, packet.payloadStart + OSN_BYTES);
  }

  private copy(packet: RtpPacket, sequence: ExtendedSequence, from: number): void {
    const { copies } = this;
    for (let index = 0; index < copies.length; index++) {
      const copy = copies[index] as Copy;
      copy.id ??= copy.recording.startStream(this.stream, this.simulcast);
      copy.recording.log.add(copy.id, packet, sequence, from);
    }
  }
}

/**
 * Whether payloads of the two formats are depacketised alike. Any change to a leg renews its formats, and a
 * new run of video has to wait for a key frame.
 */
function readAlike(one: Format, other: Format): boolean {
  const terms = ({ codec, clockRate, channels, parameters }: Format): string => {
    const sets = Object.entries(parameters).filter(([name]) => name.startsWith('sprop-'));
    return JSON.stringify([codec, clockRate, channels, sets]);
  };
  return terms(one) === terms(other);
}

/** Tells the recording that the stream has ended. Any later packet starts it again under a new id. */
function endRun(copy: Copy): void {
  if (copy.id !== undefined) copy.recording.endStream(copy.id);
  copy.id = undefined;
}
