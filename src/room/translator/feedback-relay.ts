import { negotiated } from '../../leg/congestion/terms.ts';
import type { FeedbackToken } from '../../leg/description.ts';
import type { Member, ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { SessionState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type {
  BitrateLimit,
  Feedback,
  FullIntraRequest,
  PauseResume,
  RtcpPacket,
  TransportFeedback,
} from '../../wire/rtcp/packets.ts';
import { readPauseMessages } from '../pause/messages.ts';
import { relayCongestionFeedback } from './congestion-feedback.ts';
import type { Feed } from './feed.ts';
import { FeedbackLimits } from './feedback-limits.ts';
import { DROP } from './metrics.ts';
import { introduce } from './sender-reports.ts';
import type { TranslatedStream } from './translated-stream.ts';
import type { View } from './view.ts';

/** An SR-REQ is answered from Weir's own knowledge at most this often. */
const INTRODUCTION_INTERVAL_MS = 500;

type AboutOneStream = Exclude<Extract<Feedback, { media: Ssrc }>, TransportFeedback> | FullIntraRequest;

/** Takes feedback (RFC 4585) to the leg that it concerns, without delay. */
export class FeedbackRelay {
  private readonly limits = new FeedbackLimits();
  private readonly introducedAt = new WeakMap<TranslatedStream, number>();

  constructor(
    private readonly views: ReadonlyMap<SessionState, View>,
    private readonly feeds: ReadonlyMap<ReceiveStream, Feed>,
  ) {}

  relay(from: View, packets: readonly RtcpPacket[]): void {
    for (const packet of packets) {
      const reporter = 'ssrc' in packet ? from.session.members.get(packet.ssrc) : undefined;
      if (reporter) this.relayOne(from, reporter, packet);
    }
  }

  private relayOne(from: View, reporter: Member, packet: RtcpPacket): void {
    if (packet.type === 'pause-resume' || packet.type === 'tmmbr' || packet.type === 'tmmbn') {
      this.relayPause(from, reporter, packet);
    } else if (packet.type === 'remb') {
      this.relayEstimate(from, reporter, packet.bitrate, packet.streams);
    } else if (packet.type === 'ccfb') {
      relayCongestionFeedback(this.views, from, reporter, packet);
    } else if (packet.type === 'fir') {
      for (const entry of packet.entries)
        this.relayAbout(from, reporter, entry.media, { ...packet, entries: [entry] });
    } else if ('media' in packet && packet.type !== 'transport-cc') {
      // Transport-wide feedback is about this hop alone.
      this.relayAbout(from, reporter, packet.media, packet);
    }
  }

  private relayAbout(from: View, reporter: Member, media: Ssrc, packet: AboutOneStream): void {
    const lane = from.lookUp(media)?.lane;
    if (!lane) {
      from.session.drops.count(DROP['feedback-unknown-ssrc']);
      return;
    }
    if (!this.limits.admit(lane, packet)) return;
    if (packet.type === 'sr-request') this.introduce(lane);
    // Of a transcoded stream, Weir is the sender.
    else if (lane.transcoding) {
      if (packet.type === 'ecn') lane.backtrack.ecn(reporter, packet.highestSequence, packet.counters);
      return;
    }
    this.deliver(reporter, lane, packet.type, (ssrc) => translate(packet, lane, reporter, ssrc));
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
    const alias = this.views.get(session)?.alias(reporter, needsOwnSsrc ? 'feedback' : 'reports');
    if (!alias && needsOwnSsrc) {
      reporter.session.drops.count(DROP['feedback-no-free-ssrc']);
      return;
    }
    const packet = message(alias?.ssrc ?? session.ssrc);
    if (!packet || !takes(stream, packet)) return;
    if (alias) alias.sendFeedback([packet]);
    // The serial number of a FIR counts per requesting SSRC, so Weir must use its own.
    else if (packet.type === 'fir') stream.keyFrames.request();
    else session.sendFeedback([packet]);
  }

  private introduce(lane: TranslatedStream): void {
    const { now } = lane.stream.session.timeline;
    if (now - (this.introducedAt.get(lane) ?? Number.NEGATIVE_INFINITY) < INTRODUCTION_INTERVAL_MS) return;
    this.introducedAt.set(lane, now);
    introduce(lane);
  }

  /** An estimate covers all the streams that it names, so their senders share it. */
  private relayEstimate(from: View, reporter: Member, bitrate: number, ssrcs: Ssrc[]): void {
    const lanes = ssrcs.flatMap((ssrc) => from.lookUp(ssrc)?.lane ?? []);
    for (const lane of new Map(lanes.map((each) => [each.stream.session, each])).values()) {
      const streams = lanes
        .filter(({ stream }) => stream.session === lane.stream.session)
        .map(({ stream }) => stream.ssrc);
      const share = Math.floor((bitrate * streams.length) / lanes.length);
      this.deliver(reporter, lane, 'remb', (ssrc) => ({ type: 'remb', ssrc, bitrate: share, streams }));
    }
  }

  /** Pausing ends at Weir. What is left of TMMBR and TMMBN is about bitrate, and goes end to end. */
  private relayPause(from: View, reporter: Member, packet: PauseResume | BitrateLimit): void {
    for (const message of readPauseMessages(packet, from.pauseSession)) {
      const gate = from.pauseSession.gateOf(message.target);
      const stream = from.session.members.get(message.target)?.stream;
      const feed = stream && this.feeds.get(stream);
      const receiver = gate ?? feed?.demand.consensus;
      if (!receiver) from.session.drops.count(DROP['feedback-unknown-ssrc']);
      if (!receiver || receiver.receive(message)) continue;
      const lane = from.lookUp(message.target)?.lane;
      if (message.type === 'tmmbr' && lane?.stream.format.feedback.includes('ccm tmmbr')) {
        const { bitrate, overhead } = message;
        this.deliver(reporter, lane, 'tmmbr', (ssrc) => ({
          type: 'tmmbr',
          ssrc,
          entries: [{ ssrc: lane.stream.ssrc, bitrate, overhead }],
        }));
      } else if (message.type === 'tmmbn' && feed) {
        this.relayNotification(from, feed, message.limits);
      }
    }
  }

  private relayNotification(from: View, feed: Feed, limits: BitrateLimit['entries']): void {
    for (const { lane, format, gate } of feed.routes) {
      // To a paused leg, a limit above zero would say that its route has resumed.
      if (!gate.open || !format.feedback.includes('ccm tmmbr')) continue;
      const entries = limits.flatMap((limit) => {
        const owner = from.lookUp(limit.ssrc)?.member ?? from.session.members.get(limit.ssrc);
        // An unknown owner is a receiver on another relay. Weir's own limit only ever ends a pause.
        const unknown = limit.ssrc === from.session.ssrc ? undefined : limit.ssrc;
        const ssrc = owner ? lane.alias.view.ssrcOf(owner) : unknown;
        return ssrc === undefined ? [] : [{ ...limit, ssrc }];
      });
      lane.alias.sendFeedback([{ type: 'tmmbn', ssrc: lane.alias.ssrc, entries }]);
    }
  }
}

const TOKENS: Partial<Record<Feedback['type'], FeedbackToken>> = {
  nack: 'nack',
  ecn: 'nack ecn',
  remb: 'goog-remb',
};

/** Only what was negotiated may be sent (RFC 4585 §4.2). A key-frame request is too useful to withhold. */
function takes({ session, section }: ReceiveStream, { type }: Feedback): boolean {
  const token = TOKENS[type];
  if (token) return negotiated(section, token);
  return type === 'pli' || type === 'fir' || type === 'tmmbr' || session.description.rtcp.feedbackProfile;
}

function translate(
  packet: AboutOneStream,
  lane: TranslatedStream,
  reporter: Member,
  ssrc: Ssrc,
): Feedback | undefined {
  const { backtrack, stream } = lane;
  const media = stream.ssrc;
  switch (packet.type) {
    case 'nack': {
      const sequences = backtrack.sequences(packet.sequences);
      return sequences.length > 0 ? { ...packet, ssrc, media, sequences } : undefined;
    }
    case 'ecn': {
      if (!stream.session.description.ecn?.receive) return undefined;
      const report = backtrack.ecn(reporter, packet.highestSequence, packet.counters);
      return report && { ...packet, ssrc, media, ...report };
    }
    case 'pli':
      if (!onlyTakes(stream, 'ccm fir', 'nack pli')) return { ...packet, ssrc, media };
      // A FIR needs a serial number, which only its own sender can keep.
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
