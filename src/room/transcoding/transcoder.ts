import { SILENT } from '../../audio/dsp/level.ts';
import type { Format } from '../../leg/description.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import { FrameClock, type FrameListener } from './frame-clock.ts';
import { Playout } from './playout.ts';
import { Rendition, type RenditionSink } from './rendition.ts';
import type { Target } from './target.ts';

/** A source that has sent nothing for this many ms has stopped, and so do its renditions. */
const STOPPED_AFTER = 200;

/** Decodes one stream once, and encodes it once for each target. It does no work while it has no receiver. */
export class Transcoder implements FrameListener {
  playout: Playout | undefined;
  private renditions: Rendition[] = [];
  private readonly clock: FrameClock;

  constructor(
    private readonly room: ModeContext,
    private readonly stream: ReceiveStream,
  ) {
    this.clock = new FrameClock(room.timeline, room.meter, this);
  }

  add(sink: RenditionSink, target: Target): Rendition {
    let rendition = this.renditions.find((each) => each.serves(target));
    if (!rendition) {
      rendition = new Rendition(this.room.meter, this.stream, target);
      this.renditions.push(rendition);
    }
    rendition.sinks = [...rendition.sinks, sink];
    this.playout ??= new Playout(this.room, this.stream, SILENT, (digit, duration) => {
      for (const each of this.renditions) each.sendDigit(digit, duration);
    });
    this.clock.start();
    return rendition;
  }

  remove(sink: RenditionSink): void {
    for (const rendition of this.renditions) {
      rendition.sinks = rendition.sinks.filter((other) => other !== sink);
      if (rendition.sinks.length === 0) rendition.close();
    }
    this.renditions = this.renditions.filter(({ sinks }) => sinks.length > 0);
    if (this.renditions.length > 0) return;
    this.clock.stop();
    this.playout?.close();
    this.playout = undefined;
  }

  push(packet: RtpPacket, format: Format, arrival: Arrival): void {
    this.playout?.push(packet, format, arrival);
  }

  onFrame(at: number): void {
    const playout = this.playout as Playout;
    const flowing = playout.read(at, true) || at - this.stream.lastRtpAt < STOPPED_AFTER;
    for (const rendition of this.renditions)
      rendition.write(playout.frame, playout.decoder.timestamp, flowing);
  }

  onSkip(frames: number): void {
    for (const rendition of this.renditions) rendition.skip(frames);
  }
}
