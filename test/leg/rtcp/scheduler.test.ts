import { describe, expect, it } from 'vitest';
import { RTCP_MTU } from '../../../src/leg/rtcp/output.ts';
import { fakeSource, reportersOf, scheduled } from '../../support/rtcp-session.ts';

const pli = (media = 9) => ({ type: 'pli', ssrc: 1, media });
const types = ({ packets }) => packets.map(({ type }) => type);
const withFeedback = (sent) => sent.filter((datagram) => types(datagram).includes('pli'));
const meanGap = (sent) => (sent.at(-1).at - sent[0].at) / (sent.length - 1);
const SLOW = { sessionBandwidth: 16_000 };

describe('regular reports', () => {
  it.each([
    ['AVP', { feedbackProfile: false }, 5000],
    ['AVPF with no bandwidth', {}, 1000],
    ['trr-int', { minimumInterval: 3000, sessionBandwidth: 1e6 }, 3000],
    ['an absurd b=AS', { sessionBandwidth: 1e15 }, 50],
    // Two members share 800 bit/s in datagrams of 108 bytes.
    ['5% of b=AS', SLOW, 2160],
    ['b=RS alone', { senderBandwidth: 432, receiverBandwidth: 0 }, 2000],
  ])('do not stray from the interval of %s', (_, description, interval) => {
    const { run, sent, scheduler } = scheduled({ description });
    run(2000 * interval);
    expect(Math.abs(meanGap(sent) / interval - 1)).toBeLessThan(0.03);
    expect(scheduler.interval).toBeCloseTo(interval, 0);
  });

  it('do not burst beyond four datagrams on joining, nor leave senders for later', () => {
    const { run, sent } = scheduled({ count: 200, senders: 20, description: { feedbackProfile: false } });
    run(1000);
    expect(sent.map(({ at }) => at)).toEqual([0, 0, 0, 0]);
    expect(sent.flatMap(types).filter((type) => type === 'sr')).toHaveLength(20);
  });

  it('do not exceed maxReports, even in the closing BYE', () => {
    const { run, sent, scheduler } = scheduled({ count: 9, maxReports: 2 });
    run(10_000);
    scheduler.close();
    expect(Math.max(...sent.map(({ packets }) => reportersOf(packets).length))).toBe(2);
  });

  it('do not flood a group that has just grown', () => {
    const { run, sent, scheduler } = scheduled({ senders: 0, description: SLOW });
    run(0);
    scheduler.setRemote(1000, 0);
    run(300_000);
    expect(sent).toHaveLength(1);
  });

  it('do not stay slow in a group that has just shrunk', () => {
    const { run, sent, scheduler } = scheduled({ senders: 0, description: SLOW });
    scheduler.setRemote(1000, 0);
    run(10_000);
    scheduler.setRemote(1, 0);
    run(5000);
    expect(sent.length).toBeGreaterThan(1);
  });

  it('do not come from a receiver under b=RR:0, until it sends', () => {
    const { run, sent, sources } = scheduled({ senders: 0, description: { receiverBandwidth: 0 } });
    run(60_000);
    expect(sent).toEqual([]);
    sources[0].sending = true;
    run(2000);
    expect(types(sent[0])).toEqual(['sr', 'sdes']);
  });

  it('are not silenced by b=RS:0 alone', () => {
    const { run, sent } = scheduled({ description: { senderBandwidth: 0, receiverBandwidth: 864 } });
    run(2_000_000);
    expect(Math.abs(meanGap(sent) / 2000 - 1)).toBeLessThan(0.05);
  });

  it('do not wake an idle session for every suppressed slot', () => {
    const { timeline } = scheduled();
    let wakes = 0;
    for (; timeline.now < 100_000; wakes++) timeline.advance(timeline.next);
    expect(wakes).toBeLessThan(500);
  });
});

it('sends nothing while RTCP is off, and does not stay silent once it is on', () => {
  const { run, sent, scheduler, sources, output } = scheduled({
    count: 2,
    description: { senderBandwidth: 0, receiverBandwidth: 0 },
  });
  scheduler.feedback([pli()], sources[0]);
  scheduler.sendNow([pli()], sources[0]);
  scheduler.reportNow(sources[0]);
  scheduler.remove(sources[1], true);
  run(60_000);
  expect(sent).toEqual([]);
  expect([scheduler.interval, scheduler.timeout]).toEqual([5000, 25_000]);
  output.description = { feedbackProfile: true };
  run(1100);
  expect(types(sent[0])).toEqual(['sr', 'sdes']);
});

it('does not shorten the timeout for trr-int, nor keep it short in a large group', () => {
  const { scheduler } = scheduled({
    senders: 0,
    description: { minimumInterval: 100, sessionBandwidth: 64_000 },
  });
  expect(scheduler.timeout).toBe(25_000);
  scheduler.setRemote(99, 0);
  for (let i = 0; i < 300; i++) scheduler.observe(972, 10);
  // 100 receivers share 2400 bit/s in reports of 100 bytes.
  expect(scheduler.timeout).toBeCloseTo((5 * 100 * 800 * 1000) / 2400, 0);
});

describe('feedback', () => {
  it('is not delayed the first time, nor sent early twice in an interval', () => {
    const { run, sent, scheduler, sources } = scheduled({ description: SLOW });
    run(1);
    scheduler.feedback([pli(1)], sources[0]);
    scheduler.feedback([pli(2)], sources[0]);
    scheduler.feedback([pli(3)], sources[0]);
    expect(sent.slice(1).map(types)).toEqual([['rr', 'sdes', 'pli']]);
    run(10_000);
    expect(types(sent[2])).toEqual(['sr', 'sdes', 'pli', 'pli']);
  });

  it('does not raise the bandwidth', () => {
    const { run, sent, scheduler, sources } = scheduled({ description: SLOW });
    for (let second = 0; second < 4000; second++) {
      run(1000);
      scheduler.feedback([pli()], sources[0]);
    }
    const bitrate = sent.reduce((sum, { bytes }) => sum + 8 * (bytes + 28), 0) / 4000;
    expect(bitrate).toBeLessThan(400 * 1.05);
  });

  it('does not wait for trr-int', () => {
    const { run, sent, scheduler, sources, timeline } = scheduled({ count: 5 });
    for (let media = 0; media < 500; media++) {
      run(media % 2 ? 1 : 730);
      scheduler.feedback([{ ...pli(media), at: timeline.now }], sources[0]);
    }
    run(1000);
    const delays = sent.flatMap(({ at, packets }) =>
      packets.flatMap((p) => (p.type === 'pli' ? [at - p.at] : [])),
    );
    expect(delays).toHaveLength(500);
    expect(Math.max(...delays)).toBeLessThan(400);
  });

  it('is not sent undithered to several parties', () => {
    const { run, sent, scheduler, sources } = scheduled({ description: SLOW });
    scheduler.setRemote(3, 0, true);
    run(0);
    const { ditherMax } = scheduler;
    scheduler.feedback([pli()], sources[0]);
    expect(withFeedback(sent)).toEqual([]);
    run(20_000);
    expect(withFeedback(sent)[0].at).toBeLessThan(2.5 * ditherMax);
  });

  it('does not pile up without bound, or overflow a datagram', () => {
    const { run, sent, scheduler, sources } = scheduled({ description: SLOW });
    run(0);
    const large = { type: 'opaque-feedback', ssrc: 1, packetType: 205, format: 30, fci: Buffer.alloc(100) };
    for (let media = 0; media < 1000; media++) scheduler.feedback([{ ...large, media }], sources[0]);
    run(10_000);
    const delivered = sent.flatMap(({ packets }) => packets.filter(({ fci }) => fci));
    expect([delivered.length, delivered.at(-1).media]).toEqual([65, 999]);
    expect(Math.max(...sent.map(({ bytes }) => bytes))).toBeLessThanOrEqual(RTCP_MTU);
  });

  it('is not reduced in size before a compound has been sent', () => {
    const { sent, scheduler, sources } = scheduled({ description: { reducedSize: true } });
    scheduler.sendNow([pli()], sources[0]);
    scheduler.sendNow([pli()], sources[0]);
    expect(sent.map(types)).toEqual([['rr', 'sdes', 'pli'], ['pli']]);
  });
});

it('does not let requests for reports cause a flood, or go unanswered', () => {
  const { run, sent, scheduler, sources } = scheduled({ description: { feedbackProfile: false } });
  run(1000);
  for (let i = 0; i < 100; i++) {
    scheduler.reportNow(sources[0]);
    run(5);
  }
  run(1000);
  expect(sent.map(({ at }) => at)).toEqual([0, 1000, 1005, 1010, 1015, 2000]);
});

describe('leaving', () => {
  it('does not say BYE for a source that nobody has heard', () => {
    const { run, sent, scheduler, timeline } = scheduled();
    run(0);
    const unheard = fakeSource(timeline, 7, false);
    scheduler.add(unheard);
    scheduler.remove(unheard, true);
    expect(sent).toHaveLength(1);
  });

  it('leaves no source without a BYE, and no timer running', () => {
    const { sent, scheduler, timeline, sources } = scheduled({ count: 200 });
    scheduler.close();
    scheduler.close();
    scheduler.add(sources[0]);
    const byes = sent.flatMap(({ packets }) => packets.flatMap(({ ssrcs = [] }) => ssrcs));
    expect(byes).toEqual(sources.map(({ ssrc }) => ssrc));
    for (const datagram of sent) {
      expect(types(datagram).join(' ')).toMatch(/^(sr )+sdes( bye)+$/);
      expect(datagram.bytes).toBeLessThanOrEqual(RTCP_MTU);
    }
    expect(timeline.next).toBe(Number.POSITIVE_INFINITY);
  });
});
