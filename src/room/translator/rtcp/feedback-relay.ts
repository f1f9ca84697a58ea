import { negotiated } from '../../../leg/congestion/terms.ts';
import type { FeedbackToken } from '../../../leg/description.ts';
import type { Member, ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { SessionState } from '../../../leg/state.ts';
import type { Ssrc } from '../../../wire/numbers.ts';
import type {
  Feedback,
  FullIntraRequest,
  RtcpPacket,
  TransportFeedback,
} from '../../../wire/rtcp/packets.ts';
import type { FanOut } from '../fan-out.ts';
import { DROP } from '../metrics.ts';
import type { SsrcMap } from '../ssrc-map.ts';
import { type TranslatedStream, translatedOf } from '../translated-stream.ts';
import { relayCongestionFeedback } from './congestion-feedback.ts';
import { sendCurrentSr } from './current-sr.ts';
import { FeedbackLimits } from './feedback-limits.ts';
import { LimitRelay } from './limit-relay.ts';

/** Weir answers an SR-REQ itself at most once in this many ms. */
const SR_ANSWER_INTERVAL_MS = 500;

type AboutOneStream = Exclude<Extract<Feedback, { media: Ssrc }>, TransportFeedback> | FullIntraRequest;

/** Forwards feedback (RFC 4585) at once to the leg that it concerns. */
export class FeedbackRelay {
  private readonly limits = new FeedbackLimits();
  private readonly srSentAt = new WeakMap<TranslatedStream, number>();
  private readonly limitRelay: LimitRelay;

  constructor(
    private readonly ssrcMaps: ReadonlyMap<SessionState, SsrcMap>,
    fanOuts: ReadonlyMap<ReceiveStream, FanOut>,
  ) {
    this.limitRelay = new LimitRelay(fanOuts, (owner, translated, message) =>
      this.deliver(owner, translated, 'tmmbr', message),
    );
  }

  relay(from: SsrcMap, packets: readonly RtcpPacket[]): void {
    for (const packet of packets) {
      const reporter = 'ssrc' in packet ? from.session.members.get(packet.ssrc) : undefined;
      if (reporter) this.relayOne(from, reporter, packet);
    }
    this.limitRelay.passInherited(from);
  }

  private relayOne(from: SsrcMap, reporter: Member, packet: RtcpPacket): void {
    if (packet.type === 'pause-resume' || packet.type === 'tmmbr' || packet.type === 'tmmbn') {
      this.limitRelay.relay(from, packet);
    } else if (packet.type === 'remb') {
      this.relayEstimate(from, reporter, packet.bitrate, packet.streams);
    } else if (packet.type === 'ccfb') {
      relayCongestionFeedback(this.ssrcMaps, from, reporter, packet);
    } else if (packet.type === 'fir') {
      for (const entry of packet.entries)
        this.relayAbout(from, reporter, entry.media, { ...packet, entries: [entry] });
    } else if ('media' in packet && packet.type !== 'transport-cc') {
      // Transport-wide feedback describes only the hop from Weir, and is not forwarded.
      this.relayAbout(from, reporter, packet.media, packet);
    }
  }

  private relayAbout(from: SsrcMap, reporter: Member, media: Ssrc, packet: AboutOneStream): void {
    const translated = translatedOf(from.lookUp(media));
    if (!translated) {
      from.session.drops.count(DROP['feedback-unknown-ssrc']);
      return;
    }
    if (!this.limits.admit(translated, packet)) return;
    if (packet.type === 'sr-request') this.sendCurrentSr(translated);
    // Weir is the sender of a transcoded stream, so feedback about one ends here.
    else if (translated.transcoding) {
      if (packet.type === 'ecn') translated.rewriter.ecn(reporter, packet.highestSequence, packet.counters);
      return;
    }
    this.deliver(reporter, translated, packet.type, (ssrc) => translate(packet, translated, reporter, ssrc));
  }

  /**
   * Sends feedback to the stream's sender. `message` is given the SSRC by which that sender knows the
   * reporter. If a subsession has none left for it, a request goes under Weir's own SSRC.
   */
  private deliver(
    reporter: Member,
    { stream }: TranslatedStream,
    type: Feedback['type'],
    message: (ssrc: Ssrc) => Feedback | undefined,
  ): void {
    const { session } = stream;
    const needsOwnSsrc = type === 'tmmbr' || type === 'ecn';
    const alias = this.ssrcMaps.get(session)?.alias(reporter, needsOwnSsrc ? 'feedback' : 'reports');
    if (!alias && needsOwnSsrc) {
      reporter.session.drops.count(DROP['feedback-no-free-ssrc']);
      return;
    }
    const packet = message(alias?.ssrc ?? session.ssrc);
    if (!packet || !takes(stream, packet)) return;
    if (alias && packet.type === 'ecn') alias.whenStored(() => alias.sendFeedback([packet]));
    else if (alias) alias.sendFeedback([packet]);
    // The serial number of a FIR counts per requesting SSRC, so Weir must use its own.
    else if (packet.type === 'fir') stream.keyFrames.request();
    else session.sendFeedback([packet]);
  }

  private sendCurrentSr(translated: TranslatedStream): void {
    const { now } = translated.stream.session.timeline;
    if (now - (this.srSentAt.get(translated) ?? Number.NEGATIVE_INFINITY) < SR_ANSWER_INTERVAL_MS) return;
    this.srSentAt.set(translated, now);
    sendCurrentSr(translated);
  }

  /**
   * Forwards a REMB. It covers all the streams that it names, so its bitrate is divided among their senders.
   */
  private relayEstimate(from: SsrcMap, reporter: Member, bitrate: number, ssrcs: Ssrc[]): void {
    const translatedStreams = ssrcs.flatMap((ssrc) => translatedOf(from.lookUp(ssrc)) ?? []);
    for (const translated of new Map(translatedStreams.map((each) => [each.stream.session, each])).values()) {
      const streams = translatedStreams
        .filter(({ stream }) => stream.session === translated.stream.session)
        .map(({ stream }) => stream.ssrc);
      const share = Math.floor((bitrate * streams.length) / translatedStreams.length);
      this.deliver(reporter, translated, 'remb', (ssrc) => ({ type: 'remb', ssrc, bitrate: share, streams }));
    }
  }
}

const TOKENS: Partial<Record<Feedback['type'], FeedbackToken>> = {
  nack: 'nack',
  ecn: 'nack ecn',
  remb: 'goog-remb',
};

/**
 * Whether the sender may be sent the feedback. It must be negotiated (RFC 4585 §4.2), except that a key-frame
 * request is always worth trying.
 */
function takes({ session, section }: ReceiveStream, { type }: Feedback): boolean {
  const token = TOKENS[type];
  if (token) return negotiated(section, token);
  return type === 'pli' || type === 'fir' || type === 'tmmbr' || session.description.rtcp.feedbackProfile;
}

function translate(
  packet: AboutOneStream,
  translated: TranslatedStream,
  reporter: Member,
  ssrc: Ssrc,
): Feedback | undefined {
  const { rewriter, stream } = translated;
  const media = stream.ssrc;
  switch (packet.type) {
    case 'nack': {
      const sequences = rewriter.sequences(packet.sequences);
      return sequences.length > 0 ? { ...packet, ssrc, media, sequences } : undefined;
    }
    case 'ecn': {
      if (!stream.session.description.ecn?.receive) return undefined;
      const report = rewriter.ecn(reporter, packet.highestSequence, packet.counters);
      return report && { ...packet, ssrc, media, ...report };
    }
    case 'pli':
      if (!onlyTakes(stream, 'ccm fir', 'nack pli')) return { ...packet, ssrc, media };
      // A FIR needs a sequence number that this receiver does not keep, so Weir sends its own.
      stream.keyFrames.request();
      return undefined;
    case 'fir':
      if (onlyTakes(stream, 'nack pli', 'ccm fir')) return { type: 'pli', ssrc, media };
      return { ...packet, ssrc, entries: packet.entries.map(({ serial }) => ({ media, serial })) };
    default:
      return { ...packet, ssrc, media };
  }
}

function onlyTakes(
  { format }: ReceiveStream,
  token: 'ccm fir' | 'nack pli',
  other: 'ccm fir' | 'nack pli',
): boolean {
  return format.feedback.includes(token) && !format.feedback.includes(other);
}
