import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Meter } from '../../../src/base/meter.ts';
import { RtcpAggregator } from '../../../src/leg/rtcp/aggregator.ts';
import { cnamePacket } from '../../../src/leg/rtcp/builder.ts';
import { RTCP_MTU } from '../../../src/leg/rtcp/output.ts';
import { writeRtcp } from '../../../src/wire/rtcp/compound.ts';
import {
  recordingOutput,
  reportBlock,
  reportersOf,
  runFor,
  senderReport,
} from '../../support/rtcp-session.ts';
import { TestTimeline } from '../../support/timeline.ts';
import { dissect } from '../../support/tshark.ts';

function setUp(maxReports) {
  const timeline = new TestTimeline(0);
  const output = recordingOutput(timeline, {}, maxReports);
  const aggregator = new RtcpAggregator(timeline, output, new Meter());
  const hold = (ssrc, packets, ms = 50) => aggregator.hold({ ssrc, release: () => packets }, ms);
  const types = () => output.sent.map(({ packets }) => packets.map(({ type }) => type).join(' '));
  return { timeline, aggregator, hold, types, sent: output.sent };
}

const report = (ssrc, ...more) => [senderReport(ssrc), cnamePacket(ssrc, 'a'), ...more];
const bye = (ssrc) => ({ type: 'bye', ssrcs: [ssrc] });
const app = (ssrc, bytes) => ({ type: 'app', ssrc, subtype: 0, name: 'test', data: Buffer.alloc(bytes) });

it('does not hold a report past its own limit for the sake of an earlier one', () => {
  const { timeline, hold, sent, types } = setUp();
  hold(1, report(1, bye(1)), 100);
  hold(2, report(2, app(2, 4)), 20);
  runFor(timeline, 200);
  expect(sent[0].at).toBe(20);
  expect(types()).toEqual(['sr sr sdes app bye']);
});

it("does not let a source's next report overtake its BYE", () => {
  const { aggregator, hold, types } = setUp();
  hold(1, report(1, bye(1)));
  hold(1, report(1));
  aggregator.close();
  hold(2, report(2), 0);
  expect(types()).toEqual(['sr sdes bye', 'sr sdes']);
});

it('sends no empty datagram, and none that lacks an opening report', () => {
  const { hold, types } = setUp();
  hold(1, [], 0);
  hold(1, [bye(1)], 0);
  expect(types()).toEqual(['rr bye']);
});

it('does not lose a report to an APP packet that cannot fit', () => {
  const { hold, types } = setUp();
  hold(1, report(1, app(1, 1400), bye(1)), 0);
  expect(types()).toEqual(['sr sdes bye']);
});

it('does not hold reports without bound', () => {
  const { aggregator, hold } = setUp();
  for (let ssrc = 0; ssrc < 1000; ssrc++) hold(ssrc, report(ssrc));
  expect(1000 - aggregator.reports).toBeLessThan(128);
});

it('never breaks the MTU or the limit on reports, omits a CNAME, or loses or reorders a block', () => {
  const held = fc.record({
    ssrc: fc.nat(60),
    blocks: fc.oneof(fc.constant(0), fc.nat(80)),
    cname: fc.string({ minLength: 1, maxLength: 255, size: 'medium' }),
  });
  const limits = fc.constantFrom(1, 2, Number.POSITIVE_INFINITY);
  const property = fc.property(
    fc.array(held, { maxLength: 80, size: 'max' }),
    limits,
    (reports, maxReports) => {
      const { aggregator, hold, sent } = setUp(maxReports);
      let count = 0;
      for (const { ssrc, blocks, cname } of reports) {
        hold(ssrc, [
          senderReport(
            ssrc,
            Array.from({ length: blocks }, () => reportBlock(count++)),
          ),
          cnamePacket(ssrc, cname),
        ]);
      }
      aggregator.flush();
      for (const { packets, bytes } of sent) {
        expect(bytes).toBeLessThanOrEqual(RTCP_MTU);
        expect(packets[0].type).toMatch(/^[sr]r$/);
        expect(reportersOf(packets).length).toBeLessThanOrEqual(maxReports);
        expect(packets.flatMap(({ chunks = [] }) => chunks.map(({ ssrc }) => ssrc))).toEqual(
          reportersOf(packets),
        );
      }
      const media = sent.flatMap(({ packets }) =>
        packets.flatMap(({ blocks = [] }) => blocks.map((b) => b.media)),
      );
      expect(media).toEqual(Array.from({ length: count }, (_, index) => index));
    },
  );
  fc.assert(property, { seed: 1 });
});

it('makes no compound that tshark cannot read, even with more than 31 CNAMEs', {
  timeout: 60_000,
}, async () => {
  const { aggregator, hold, sent } = setUp();
  for (let ssrc = 1; ssrc <= 40; ssrc++)
    hold(ssrc, [{ type: 'rr', ssrc, blocks: [] }, cnamePacket(ssrc, `c${ssrc}`)]);
  hold(41, report(41, app(41, 4), bye(41)));
  aggregator.flush();
  const { frames, problems } = await dissect(
    sent.map(({ packets }) => writeRtcp(packets)),
    { fields: ['rtcp.pt', 'rtcp.sdes.text'] },
  );
  expect(problems).toEqual([]);
  expect(frames).toHaveLength(1);
  expect(frames[0]['rtcp.pt'].slice(39)).toEqual(['201', '200', '202', '202', '204', '203']);
  expect(frames[0]['rtcp.sdes.text']).toHaveLength(41);
});
