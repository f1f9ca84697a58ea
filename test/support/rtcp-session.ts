import { RtcpScheduler } from '../../src/leg/rtcp/scheduler.ts';
import { writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { seededRandom } from './random.ts';
import { TestTimeline } from './timeline.ts';

/** Fires each timer at its own deadline for the next `ms`. */
export function runFor(timeline, ms) {
  const end = timeline.now + ms;
  while (timeline.next <= end) timeline.advance(timeline.next);
  timeline.advance(end);
}

export const reportersOf = (packets) => [
  ...new Set(packets.filter(({ type }) => type === 'sr' || type === 'rr').map(({ ssrc }) => ssrc)),
];

export const reportBlock = (media, highestSequence = 0) => ({
  media,
  fractionLost: 0,
  lost: 0,
  highestSequence,
  jitter: 0,
  lastSr: 0,
  delaySinceLastSr: 0,
});

export const senderReport = (ssrc, blocks = []) => ({
  type: 'sr',
  ssrc,
  blocks,
  ntp: { seconds: 1, fraction: 0 },
  timestamp: 0,
  packets: 1,
  octets: 1,
});

/** An `RtcpOutput` over UDP and IPv4 that keeps what is sent. */
export function recordingOutput(timeline, description = {}, maxReports = Number.POSITIVE_INFINITY) {
  return {
    description: { feedbackProfile: true, reducedSize: false, extendedReports: [], ...description },
    cname: 'sixteen-letters-',
    overhead: 28,
    maxReports,
    sent: [],
    send(packets) {
      this.sent.push({ at: timeline.now, packets, bytes: writeRtcp(packets).length });
    },
  };
}

/** A local source with one report block, which sends RTP while `sending` is set. */
export function fakeSource(timeline, ssrc, sending) {
  return {
    ssrc,
    sending,
    get lastRtpAt() {
      return this.sending ? timeline.now : Number.NEGATIVE_INFINITY;
    },
    reportSize() {
      return this.sending ? 52 : 32;
    },
    report() {
      const blocks = [reportBlock(0xffff)];
      return [this.sending ? senderReport(ssrc, blocks) : { type: 'rr', ssrc, blocks }];
    },
  };
}

/** A scheduler with `count` sources, of which the last `senders` send, and one remote receiver. */
export function scheduled({ count = 1, senders = count, description, maxReports, seed = 1 } = {}) {
  const timeline = new TestTimeline(0);
  const output = recordingOutput(timeline, description, maxReports);
  const scheduler = new RtcpScheduler(timeline, seededRandom(seed), output);
  scheduler.setRemote(1, 0);
  const sources = Array.from({ length: count }, (_, i) => fakeSource(timeline, i + 1, i >= count - senders));
  for (const source of sources) scheduler.add(source);
  return { timeline, output, scheduler, sources, sent: output.sent, run: (ms) => runFor(timeline, ms) };
}
