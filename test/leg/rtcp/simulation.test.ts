import { describe, expect, it } from 'vitest';
import { Meter } from '../../../src/base/meter.ts';
import { RtcpAggregator } from '../../../src/leg/rtcp/aggregator.ts';
import { cnamePacket } from '../../../src/leg/rtcp/builder.ts';
import { RTCP_MTU } from '../../../src/leg/rtcp/output.ts';
import { RtcpScheduler } from '../../../src/leg/rtcp/scheduler.ts';
import { seededRandom } from '../../support/random.ts';
import {
  fakeSource,
  recordingOutput,
  reportBlock,
  reportersOf,
  runFor,
  scheduled,
  senderReport,
} from '../../support/rtcp-session.ts';
import { TestTimeline } from '../../support/timeline.ts';

// The figures in docs/rtcp.md are these tests' annotations: run them with --reporter=verbose.

const SIZES = [2, 20, 200];
const REPORTS = 10_000;

/** Weir's sources and a one-SSRC peer, each on its own scheduler and hearing the other. */
function simulate(options) {
  const { timeline, output, scheduler, sent, run } = scheduled(options);
  const peerOutput = recordingOutput(timeline, options.description);
  const peer = new RtcpScheduler(timeline, seededRandom(2), peerOutput);
  peer.setRemote(options.count, options.senders);
  peer.add(fakeSource(timeline, 0xffff, false));

  const heard = new Map();
  let silence = 0;
  let reports = 0;
  for (const [from, to] of [
    [output, peer],
    [peerOutput, scheduler],
  ]) {
    const record = from.send.bind(from);
    from.send = (packets) => {
      record(packets);
      const reporters = reportersOf(packets);
      to.observe(from.sent.at(-1).bytes, reporters.length);
      reports += reporters.length;
      for (const ssrc of reporters) {
        silence = Math.max(silence, (timeline.now - (heard.get(ssrc) ?? 0)) / to.timeout);
        heard.set(ssrc, timeline.now);
      }
    };
  }

  while (reports < REPORTS / 10) run(1000);
  const start = timeline.now;
  while (reports < REPORTS) run(1000);
  for (const at of heard.values()) silence = Math.max(silence, (timeline.now - at) / peer.timeout);
  const perSecond = (datagrams, value) =>
    datagrams.reduce((sum, datagram) => sum + (datagram.at > start ? value(datagram) : 0), 0) /
    ((timeline.now - start) / 1000);
  return {
    bitrate: perSecond([...sent, ...peerOutput.sent], ({ bytes }) => 8 * (bytes + 28)),
    reports: perSecond(sent, ({ packets }) => reportersOf(packets).length),
    datagrams: perSecond(sent, () => 1),
    largest: Math.max(...sent.map(({ bytes }) => bytes)),
    members: heard.size,
    silence,
  };
}

async function compare(options, annotate) {
  const alone = simulate({ ...options, maxReports: 1 });
  const together = simulate(options);
  const figures = ['bitrate', 'reports', 'datagrams', 'silence'];
  await annotate(
    figures.map((name) => `${name} ${alone[name].toFixed(2)} > ${together[name].toFixed(2)}`).join(', '),
  );
  expect(together.members).toBe(options.count + 1);
  expect(together.largest).toBeLessThanOrEqual(RTCP_MTU);
  expect(together.datagrams).toBeLessThan(alone.datagrams);
  expect(together.silence, 'the longest silence, in timeouts').toBeLessThan(0.6);
  return { alone, together };
}

describe.each(SIZES)('with %i SSRCs', { timeout: 60_000 }, (count) => {
  it.for([
    ['all', count],
    ['a tenth', Math.ceil(count / 10)],
  ])('aggregation does not change the bandwidth when %s send', async ([, senders], { annotate }) => {
    const description = { sessionBandwidth: 200_000 };
    const { alone, together } = await compare({ count, senders, description }, annotate);
    expect(Math.abs(together.bitrate / alone.bitrate - 1)).toBeLessThan(0.05);
    expect(Math.abs(together.bitrate / 10_000 - 1)).toBeLessThan(0.05);
  });

  it.for([
    ['the 5 s minimum', { feedbackProfile: false, sessionBandwidth: 10e6 }],
    ['trr-int', { minimumInterval: 4000, sessionBandwidth: 100e6 }],
  ])('aggregation does not change the rate of reports under %s', async ([, description], { annotate }) => {
    const { alone, together } = await compare({ count, senders: count, description }, annotate);
    expect(Math.abs(together.reports / alone.reports - 1)).toBeLessThan(0.05);
    expect(together.bitrate).toBeLessThan(alone.bitrate);
  });

  it('aggregation does not add bandwidth when trr-int is close to the interval', async ({ annotate }) => {
    const description = { minimumInterval: 1000, sessionBandwidth: 16_000 * (count + 1) };
    const { alone, together } = await compare({ count, senders: count, description }, annotate);
    expect(together.bitrate / alone.bitrate).toBeLessThan(1.05);
  });

  it.for([50, 100])('a hold of %i ms loses and overholds no forwarded report', async (hold, { annotate }) => {
    const timeline = new TestTimeline(0);
    const random = seededRandom(3);
    const output = recordingOutput(timeline);
    const aggregator = new RtcpAggregator(timeline, output, new Meter());
    let offered = 0;
    let longest = 0;
    const timers = Array.from({ length: count }, (_, ssrc) => {
      const timer = timeline.timer(() => {
        const arrival = timeline.now;
        const release = () => {
          longest = Math.max(longest, timeline.now - arrival);
          return [senderReport(ssrc, [reportBlock(0xffff)]), cnamePacket(ssrc, output.cname)];
        };
        offered++;
        aggregator.hold({ ssrc, release }, hold);
        timer.after(500 + 1000 * random());
      });
      timer.after(1000 * random());
      return timer;
    });
    runFor(timeline, (1000 * REPORTS) / count);
    for (const timer of timers) timer.cancel();
    runFor(timeline, hold);

    await annotate(`datagrams saved ${(100 - (100 * output.sent.length) / offered).toFixed(1)}%`);
    expect(output.sent.flatMap(({ packets }) => reportersOf(packets))).toHaveLength(offered);
    expect([aggregator.reports, aggregator.datagrams]).toEqual([offered, output.sent.length]);
    expect(longest).toBeLessThanOrEqual(hold);
    // The mean number of reports in a period that has any. 15 fill a datagram.
    const gathered = (count * hold) / 1000 / (1 - (1 - hold / 1000) ** count);
    expect(offered / output.sent.length).toBeGreaterThan((0.9 * gathered) / Math.ceil(gathered / 15));
  });
});
