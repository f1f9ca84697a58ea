import { describe, expect, it } from 'vitest';
import { EcnSender } from '../../../src/leg/ecn/sender.ts';
import { CE, ECT0, ECT1, NOT_ECT } from '../../../src/wire/datagram.ts';
import { ccfbMessage } from '../../../src/wire/rtcp/ccfb.ts';
import { writeRtcp } from '../../../src/wire/rtcp/compound.ts';
import { seededRandom } from '../../support/random.ts';
import { reportBlock, runFor } from '../../support/rtcp-session.ts';
import { TestTimeline } from '../../support/timeline.ts';

const MEDIA = 0xf000_0001;
const NAMES = ['notEct', 'ect1', 'ect0', 'ce'];
const clean = (ecn) => ecn;
const bleaching = () => NOT_ECT;
const blackHole = (ecn) => (ecn === NOT_ECT ? ecn : undefined);

/** 50 packets a second over `path`, to a receiver that reports each second in the given `style`. */
function call({ method = 'rtp', ect = '0', copying = false, path = clean, style = 'xr' } = {}) {
  const timeline = new TestTimeline(0);
  const changes = [];
  const sender = new EcnSender({
    timeline,
    random: seededRandom(1),
    rtcp: { interval: 1000, timeout: 25_000 },
    copying,
    changed: () => changes.push(`${Math.round(timeline.now / 1000)} ${sender.cause ?? sender.state}`),
  });
  sender.configure({ method, ect, send: true, receive: true });
  const counters = { ect0: 0, ect1: 0, ce: 0, notEct: 0, lost: 0, duplicates: 0 };
  let sequence = 65_400;
  let highest: number | undefined;
  let recent = [];

  function compound() {
    const blocks = highest === undefined ? [] : [reportBlock(MEDIA, highest)];
    const about = { ssrc: 7, media: MEDIA, counters: { ...counters } };
    const extra = {
      xr: { type: 'xr', ssrc: 7, blocks: [{ type: 'ecn-summary', entries: [about] }] },
      minimal: { type: 'pli', ssrc: 7, media: MEDIA },
      feedback: { type: 'ecn', highestSequence: highest, ...about },
      ccfb: {
        type: 'ccfb',
        ssrc: 7,
        blocks: [{ media: MEDIA, beginSequence: (sequence - 50) & 0xffff, packets: recent }],
      },
    }[state.style];
    return [{ type: 'rr', ssrc: 7, blocks }, ...(extra && blocks.length > 0 ? [extra] : [])];
  }

  function deliver(packets) {
    for (const packet of packets.filter(({ type }) => type === 'ccfb')) {
      const bytes = writeRtcp([{ ...packet, reportTime: 0 }]);
      ccfbMessage.read(bytes, 8, bytes.length);
      sender.receiveCcfb(ccfbMessage);
    }
    sender.receive(packets);
  }

  /** Returns the marks that left. */
  function run(seconds) {
    const marks = [];
    for (let packet = 1; packet <= 50 * seconds; packet++) {
      runFor(timeline, 20);
      const number = sequence++;
      marks.push(
        copying ? sender.pass(MEDIA, number & 0xffff, state.incoming) : sender.mark(MEDIA, number & 0xffff),
      );
      const ecn = state.path(marks.at(-1));
      recent.push(ecn === undefined ? null : { ecn, age: 0 });
      if (ecn !== undefined) {
        counters[NAMES[ecn]]++;
        counters.lost += number - (highest ?? number - 1) - 1;
        highest = number;
      }
      if (packet % 50 > 0) continue;
      if (state.style !== 'mute') deliver(compound());
      recent = [];
    }
    return marks;
  }
  const state = { sender, timeline, changes, run, compound, path, style, incoming: ECT1 };
  return state;
}

const count = (marks, ecn) => marks.filter((mark) => mark === ecn).length;

describe.each(['xr', 'feedback', 'ccfb'])('told by %s', (style) => {
  it('does not mark everything before a probe is confirmed, nor hold back after', () => {
    const { run, changes } = call({ style });
    expect(count(run(1), ECT0)).toBe(5);
    expect(count(run(60), ECT0)).toBe(3000);
    expect(changes).toEqual(['0 probing', '1 active']);
  });

  it.each([
    ['bleached', bleaching],
    ['black-hole', blackHole],
  ])('does not go on probing a %s path', (cause, path) => {
    const { run, changes } = call({ style, path });
    run(1);
    expect(count(run(20), NOT_ECT)).toBe(1000);
    expect(changes).toEqual(['0 probing', `1 ${cause}`]);
  });

  it('does not mistake congestion for a broken path', () => {
    const random = seededRandom(5);
    const path = (ecn) => (random() < 0.1 ? undefined : ecn !== NOT_ECT && random() < 0.5 ? CE : ecn);
    const { run, changes } = call({ style, path });
    run(1500);
    expect(changes).toEqual(['0 probing', '1 active']);
  });
});

it.each([
  ['a black hole', { path: blackHole }, '3 black-hole'],
  ['bleaching', { path: bleaching }, '1 bleached'],
  ['a receiver that reports no marks', { style: 'plain' }, '1 no-feedback'],
  ['a receiver whose reports all come with other feedback', { style: 'minimal' }, '17 no-feedback'],
  ['a receiver that sends no RTCP', { style: 'mute' }, '25 no-feedback'],
])('does not keep faith after a leap into %s', (_, options, failure) => {
  const { run, changes } = call({ method: 'leap', ...options });
  run(29);
  expect(changes).toEqual(['0 active', failure]);
});

it('does not blame early feedback for lacking a summary, at the start or after a long hold', () => {
  const state = call({ method: 'leap' });
  for (let round = 0; round < 2; round++) {
    state.style = 'minimal';
    state.run(1);
    state.style = 'xr';
    state.run(2);
    runFor(state.timeline, 60_000);
  }
  expect(state.changes).toEqual(['0 active']);
});

it('does not miss a path that breaks in mid-call, retry it too often, or give up on it', () => {
  const state = call();
  state.run(10);
  state.path = blackHole;
  state.run(60);
  state.path = clean;
  state.run(60);
  expect(state.changes.slice(2)).toEqual([
    '13 black-hole',
    '43 probing',
    '44 black-hole',
    '104 probing',
    '105 active',
  ]);
});

it('does not overlook bleaching of only some packets', () => {
  let packet = 0;
  const { run, sender } = call({ method: 'leap', path: (ecn) => (packet++ % 4 ? ecn : NOT_ECT) });
  run(1);
  expect(sender.cause).toBe('bleached');
});

it('does not blame the path for minimal compounds, old reports or impossible ones', () => {
  const { run, sender, compound, changes } = call({ style: 'feedback' });
  run(2);
  const old = compound();
  run(2);
  const [report, feedback] = compound();
  sender.receive(old);
  sender.receive([report]);
  sender.receive([{ ...feedback, counters: { ...feedback.counters, notEct: 30_000 } }]);
  sender.receive([{ ...feedback, highestSequence: feedback.highestSequence + 500 }]);
  run(2);
  expect(changes).toEqual(['0 probing', '1 active']);
});

it('does not ignore the codepoint that the receiver prefers', () => {
  expect(count(call({ method: 'leap', ect: '1' }).run(1), ECT1)).toBe(50);
  const marks = call({ method: 'leap', ect: 'random' }).run(20);
  expect(Math.min(count(marks, ECT0), count(marks, ECT1))).toBeGreaterThan(450);
});

it('does not mark the repeat of an unmarked packet', () => {
  const { run, sender } = call();
  run(2);
  expect(sender.mark(MEDIA, 65_400)).toBe(NOT_ECT);
});

it('does not mark, or leave a timer, once renegotiated off', () => {
  const { run, sender, timeline } = call();
  run(2);
  sender.configure(undefined);
  expect(count(run(1), NOT_ECT)).toBe(50);
  expect(timeline.next).toBe(Number.POSITIVE_INFINITY);
});

describe('copying', () => {
  it.each([NOT_ECT, ECT0, ECT1, CE])('does not alter mark %i on a clean path', (incoming) => {
    const state = call({ copying: true });
    state.incoming = incoming;
    expect(count(state.run(40), incoming)).toBe(2000);
    expect(state.changes).toEqual(['0 active']);
  });

  it("does not lose a sender's media in one receiver's black hole", () => {
    const state = call({ copying: true, path: blackHole });
    state.run(3);
    state.path = clean;
    expect(count(state.run(29), NOT_ECT)).toBe(1450);
    state.run(2);
    expect(count(state.run(1), ECT1)).toBe(50);
  });
});

it('a packet that is sent again while probing has the mark that it first had', () => {
  const { sender } = call();
  const send = () => Array.from({ length: 20 }, (_, sequence) => sender.mark(MEDIA, sequence));
  const first = send();
  sender.mark(MEDIA, 20);
  expect(first).toContain(ECT0);
  expect(send()).toEqual(first);
});
