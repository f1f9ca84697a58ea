import { describe, expect, test } from 'vitest';
import { speech } from '../audio/signals.ts';
import { star } from '../support/sim-cascade.ts';
import { line, opus, SimRoom } from '../support/sim-room.ts';
import { caller } from './mixer/rig.ts';

const [OPUS, RED] = [111, 63];
const NACK = 'rtcp-fb:111 nack';
const redOpus = (...more) =>
  line(
    'audio PORT RTP/AVPF 111 63',
    'rtcp-mux',
    'rtpmap:111 opus/48000/2',
    'rtpmap:63 red/48000/2',
    'fmtp:63 111/111',
    ...more,
  );

/** A 20 ms Opus packet that shows its number, and has a length of its own. */
const frame = (count) =>
  Buffer.concat([Buffer.from([0x78, count >> 8, count]), Buffer.alloc(20 + (count % 7))]);
const numberOf = (payload) => payload.readUInt16BE(1);
const speak = (client, fields) => client.stream({ payloadType: OPUS, step: 960, payload: frame, ...fields });

/** RFC 2198 §3, with the `earlier` payloads 960 ticks apart. */
function wrap(earlier, primary) {
  const headers = earlier.map(({ length }, index) => {
    const offset = 960 * (earlier.length - index);
    return Buffer.from([0x80 | OPUS, offset >> 6, ((offset & 63) << 2) | (length >> 8), length & 255]);
  });
  return Buffer.concat([...headers, Buffer.from([OPUS]), ...earlier, primary]);
}
const redundant = (count) =>
  wrap([count - 2, count - 1].filter((each) => each >= 0).map(frame), frame(count));

/** Has `client` report `percent` of the stream that it hears lost, twice a second, until the result is called. */
const reportLoss = (network, client, percent) =>
  network.every(500, () => {
    const { ssrc, sequence } = client.rtp.at(-1);
    client.report(9, [{ media: ssrc, highestSequence: sequence, fractionLost: Math.round(2.56 * percent) }]);
  });

describe('RED from a publisher', () => {
  test('reaches a leg without RED as plain Opus, with the lost packets put back', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const [alice, bob] = [room.join('alice', redOpus()), room.join('bob', opus())];
    alice.uplink.set({
      drop: ({ bytes }) => bytes[1] === RED && [4, 5].includes(bytes.readUInt16BE(2) % 10),
    });
    speak(alice, { payloadType: RED, payload: redundant, sequence: 65_500, count: 100 });
    room.run(2100);

    const heard = bob.rtp.toSorted((a, b) => numberOf(a.payload) - numberOf(b.payload));
    const [first] = heard;
    expect(heard.map(({ payloadType, payload }) => [payloadType, payload])).toEqual(
      Array.from({ length: 100 }, (_, count) => [OPUS, frame(count)]),
    );
    for (const [count, { sequence, timestamp }] of heard.entries()) {
      expect([(sequence - first.sequence) & 0xffff, (timestamp - first.timestamp) >>> 0]).toEqual([
        count,
        960 * count,
      ]);
    }
    expect(room.metric('weir_red_packets_total', 'in')).toBe(80);
  });

  test('may be padding alone, which is no loss and is not replaced by a redundant block', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const [alice, bob] = [room.join('alice', redOpus()), room.join('bob', opus())];
    for (let count = 0; count < 10; count++) {
      const fields = { ssrc: 1, payloadType: RED, timestamp: 960 * count };
      alice.sendRtp({ ...fields, sequence: 2 * count, payload: redundant(count) });
      alice.sendRtp({ ...fields, sequence: 2 * count + 1, payload: Buffer.alloc(0), padding: 200 });
      room.run(20);
    }
    expect(bob.rtp.map(({ payload }) => numberOf(payload))).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
    expect(alice.stats().streams).toMatchObject([{ lost: 0 }]);
  });

  test('spares the mixer from concealing loss', () => {
    const concealed = (payloadType, payload) => {
      const room = new SimRoom({ mode: 'mixer' });
      const alice = room.join('alice', redOpus());
      room.join('bob', opus());
      alice.uplink.set({ loss: 0.1 });
      speak(alice, { payloadType, payload });
      room.run(20_000);
      return alice.stats().streams[0].playout.concealed;
    };
    expect(concealed(RED, redundant)).toBeLessThan(concealed(OPUS, frame) / 4);
  });

  test.each([
    ['no primary header', Buffer.from([0x80 | OPUS, 0, 0, 0])],
    ['a block longer than the packet', Buffer.from([0x80 | OPUS, 15, 0, 9, OPUS, 1, 2])],
    ['17 blocks', wrap(Array(16).fill(frame(0)), frame(1))],
  ])('with %s is a counted drop', (_name, payload) => {
    const room = new SimRoom({ mode: 'sfu' });
    const [alice, bob] = [room.join('alice', redOpus()), room.join('bob', opus())];
    speak(alice, {
      payloadType: RED,
      payload: (count) => (count === 5 ? payload : wrap([], frame(count))),
      count: 10,
    });
    room.run(300);
    expect([bob.rtp.length, alice.stats().drops]).toEqual([9, { 'malformed-rtp': 1 }]);
  });

  test('is declined by a translator', () => {
    const agreed = (mode) => JSON.stringify(new SimRoom({ mode }).join('alice', redOpus()).negotiation.leg);
    expect(['translator', 'sfu'].map((mode) => agreed(mode).includes('"red"'))).toEqual([false, true]);
  });
});

describe('RED toward a viewer', () => {
  test.each([
    [0, 0],
    [1, 1],
    [5, 2],
    [15, 3],
  ])('at a loss of %d percent repeats %d packets, and stops once the loss has', (percent, depth) => {
    const room = new SimRoom({ mode: 'sfu' });
    const [alice, bob, carol] = ['alice', 'bob', 'carol'].map((id) =>
      room.join(id, id === 'alice' ? opus() : redOpus()),
    );
    speak(alice);
    const stop = reportLoss(room.network, bob, percent);
    room.run(3000);

    const count = numberOf(carol.rtp.at(-1).payload);
    const earlier = Array.from({ length: depth }, (_, index) => frame(count - depth + index));
    expect(bob.rtp.at(-1)).toMatchObject(
      depth ? { payloadType: RED, payload: wrap(earlier, frame(count)) } : { payloadType: OPUS },
    );
    expect(bob.stats().routes[0].redundancy).toBe(depth);
    expect(carol.rtp.every(({ payloadType }) => payloadType === OPUS)).toBe(true);

    stop();
    reportLoss(room.network, bob, 0);
    room.run(70_000);
    expect(bob.rtp.at(-1).payloadType).toBe(OPUS);
  });

  test('goes on after a hold, and ends when a new offer lacks it', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const [alice, bob] = [room.join('alice', opus()), room.join('bob', redOpus())];
    speak(alice);
    reportLoss(room.network, bob, 5);
    for (const [media, payloadType] of [
      [redOpus(), RED],
      [redOpus('inactive'), RED],
      [redOpus(), RED],
      [opus(), OPUS],
    ]) {
      bob.renegotiate(media);
      room.run(2000);
      expect(bob.rtp.at(-1).payloadType).toBe(payloadType);
    }
    bob.renegotiate(redOpus());
    room.run(2000);
    bob.renegotiate(opus());
    room.run(1);
    bob.rtp.length = 0;
    room.run(400);
    expect(new Set(bob.rtp.map(({ payloadType }) => payloadType))).toEqual(new Set([OPUS]));
  });
});

test.each(['sfu', 'mixer'])('in a %s room, a NACK for audio gets the same bytes again', (mode) => {
  const room = new SimRoom({ mode });
  caller(room, 'alice', 'opus').say(speech());
  const bob = room.join('bob', redOpus(NACK));
  room.run(600);
  // The depth rises meanwhile, and must not show in a resend.
  reportLoss(room.network, bob, 15);
  room.run(1200);
  const lost = [bob.rtp.at(-45), bob.rtp.at(-15), bob.rtp.at(-2)];
  bob.report(9, [], {
    type: 'nack',
    ssrc: 9,
    media: lost[0].ssrc,
    sequences: lost.map(({ sequence }) => sequence),
  });
  room.run(50);
  expect(lost.map(({ payloadType }) => payloadType)).toEqual([OPUS, RED, RED]);
  for (const { sequence, bytes } of lost) {
    expect(bob.rtp.filter((packet) => packet.sequence === sequence).map((packet) => packet.bytes)).toEqual([
      bytes,
      bytes,
    ]);
  }
  expect(room.metric('weir_nacked_packets_total', 'resent')).toBe(3);
});

test.each(['east', 'hub', 'west'])(
  "an Opus publisher on east is told of a viewer's loss on %s, within a limit",
  (where) => {
    const cascade = star('sfu');
    const [alice, bob] = [cascade.east.join('alice', opus()), cascade[where].join('bob', opus())];
    speak(alice);
    const told = (percent) => {
      const stop = reportLoss(cascade.network, bob, percent);
      cascade.network.run(20_000);
      stop();
      const { fractionLost, lost } = alice.got('rr').findLast(({ blocks }) => blocks.length > 0).blocks[0];
      return [Math.round(fractionLost / 2.56), lost];
    };
    expect([told(0), told(8), told(40)]).toEqual([
      [0, 0],
      [8, 0],
      [15, 0],
    ]);
  },
);

test('a viewer whose NACKs are answered before it reports any loss is given redundancy', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const [alice, bob] = [room.join('alice', opus()), room.join('bob', redOpus(NACK))];
  speak(alice);
  reportLoss(room.network, bob, 0);
  room.network.every(500, () => {
    const { ssrc, sequence } = bob.rtp.at(-1);
    bob.sendRtcp({ type: 'nack', ssrc: 9, media: ssrc, sequences: [(sequence - 1) & 0xffff] });
  });
  room.run(6000);
  // One packet in 25 is asked for, which calls for two earlier packets in each.
  expect(bob.stats().routes[0].redundancy).toBe(2);
});
