import { describe, expect, test } from 'vitest';
import { line, opus, pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { asSlots, camera, readVp8, runs, steps } from '../support/sim-video.ts';

const LEVEL = 'extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level';
const ssrcsOf = ({ rtp }) => [...new Set(rtp.map(({ ssrc }) => ssrc))];
const sequenceSteps = ({ rtp }) => steps(rtp.map(({ sequence }) => sequence));
const timestampSteps = ({ rtp }) =>
  steps(
    rtp.map(({ timestamp }) => timestamp),
    32,
  );

function call(sends = pcmu(), receives = sends) {
  const room = new SimRoom({ mode: 'sfu' });
  return { room, alice: room.join('alice', sends), bob: room.join('bob', receives) };
}

describe('routes', () => {
  test('have their own SSRC and numbers, keep loss visible and drop duplicates', () => {
    const { room, alice, bob } = call();
    for (const sequence of [65_534, 65_535, 1, 1, 2])
      alice.sendRtp({ sequence, payload: Buffer.of(sequence) });
    room.run(10);
    expect(bob.rtp.map(({ sequence }) => sequence - bob.rtp[0].sequence)).toEqual([0, 1, 3, 4]);
    expect(ssrcsOf(bob)).not.toContain(1);
    expect(alice.rtp).toEqual([]);
  });

  test("carry levels under the viewer's id, and not the sending time of another hop", () => {
    const sendTime = 'extmap:3 http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time';
    const { room, alice, bob } = call(opus(LEVEL, sendTime), opus(LEVEL.replace(':1 ', ':9 '), sendTime));
    alice.stream({ payloadType: 111, count: 1, extensions: { 1: Buffer.of(30), 3: Buffer.of(1, 2, 3) } });
    room.run(50);
    expect(bob.rtp[0].extensions).toEqual({ 9: Buffer.of(30) });
  });

  test('pass DTMF and comfort noise to legs that have them, and leave no gap for others', () => {
    const phone = line('audio PORT RTP/AVPF 0 13 101', 'rtcp-mux', 'rtpmap:101 telephone-event/8000');
    const { room, alice, bob } = call(phone);
    const carol = room.join('carol', pcmu());
    const source = alice.stream();
    for (const [payloadType, ms] of [
      [0, 100],
      [101, 100],
      [13, 15_000],
      [0, 100],
    ]) {
      source.payloadType = payloadType;
      room.run(ms);
    }
    expect(runs(bob.rtp.map(({ payloadType }) => payloadType))).toEqual([0, 101, 13, 0]);
    expect(timestampSteps(bob)).toEqual([160]);
    expect(runs(carol.rtp.map(({ payloadType }) => payloadType))).toEqual([0]);
    expect(sequenceSteps(carol)).toEqual([1]);
  });

  test.each([
    ['changes SSRC', { ssrc: 2, sequence: 7, timestamp: 99 }],
    ['restarts', { sequence: 30_000, timestamp: 123_456_789 }],
    ['resets its clock', { timestamp: 123_456_789 }],
  ])('lose nothing when a sender %s', (_name, change) => {
    const { room, alice, bob } = call();
    const source = alice.stream({ count: 100 });
    room.run(1010);
    Object.assign(source, change);
    room.run(60_000);
    expect(bob.rtp).toHaveLength(100);
    expect(ssrcsOf(bob)).toHaveLength(1);
    expect([sequenceSteps(bob), timestampSteps(bob)]).toEqual([[1], [160]]);
    expect(bob.got('bye')).toEqual([]);
  });

  test('keep the key frame with which a deaf sender restarts', () => {
    const { room, alice, bob } = call(vp8());
    const video = camera(alice, { deaf: true });
    room.run(1010);
    Object.assign(video, { sequence: 50_000, timestamp: 17, pictureId: 3, needsKey: true });
    room.run(1000);
    expect(bob.rtp).toHaveLength(video.sent.size);
    expect(
      steps(
        bob.rtp.map((packet) => readVp8(packet).pictureId),
        15,
      ),
    ).toEqual([0, 1]);
  });

  test.each([0, 1010])('stay apart for two sources on one m-line, the second %d ms later', (delay) => {
    const { room, alice, bob } = call();
    alice.stream({ ssrc: 1, payload: Buffer.of(1) });
    room.run(delay);
    alice.stream({ ssrc: 2, payload: Buffer.of(2) });
    room.run(100);
    bob.clear();
    room.run(3000);
    const sources = ssrcsOf(bob).map((ssrc) => bob.rtp.filter((packet) => packet.ssrc === ssrc));
    expect(sources.map((packets) => runs(packets.map(({ payload }) => payload[0]))).sort()).toEqual([
      [1],
      [2],
    ]);
    expect(sources.map(({ length }) => length)).toEqual([150, 150]);
  });

  test('take a new SSRC, with a BYE, for a new clock rate', () => {
    const { room, alice, bob } = call(
      line('audio PORT RTP/AVPF 0 111', 'rtcp-mux', 'rtpmap:111 opus/48000/2'),
    );
    const source = alice.stream();
    room.run(210);
    Object.assign(source, { payloadType: 111, step: 960 });
    room.run(200);
    expect(ssrcsOf(bob)).toHaveLength(2);
    expect(bob.rtp).toHaveLength(source.sent);
    expect(bob.got('bye')).toMatchObject([{ ssrcs: [bob.rtp[0].ssrc] }]);
  });

  test('say why a leg gets nothing', () => {
    const { room, alice, bob } = call(
      line('audio PORT RTP/AVP 97', 'rtcp-mux', 'rtpmap:97 L16/4000'),
      opus(),
    );
    alice.stream({ payloadType: 97 });
    room.run(100);
    expect(bob.stats().unrouted).toMatchObject([{ source: { leg: 'alice' }, reason: 'no-common-codec' }]);
    expect(room.eventsOf('route.failed')).toHaveLength(1);
  });

  test('leave no timer and no gauge behind', () => {
    const { room, alice } = call(vp8());
    const video = camera(alice);
    room.join('carol', vp8()).set({ subscribe: [] });
    room.clients.get('bob').set({ subscribe: [] });
    room.run(4000);
    room.clients.get('bob').set({ subscribe: 'all' });
    video.sequence++;
    video.deaf = true;
    room.run(50);
    video.stop();
    room.rooms.close();
    room.run(10);
    expect(room.network.timeline.next).toBe(Number.POSITIVE_INFINITY);
    const gauges = ['weir_routes', 'weir_streams', 'weir_paused_routes', 'weir_inactive_encodings'];
    expect(gauges.map((name) => room.metric(name))).toEqual([0, 0, 0, 0]);
  });
});

describe('slots', () => {
  const slotEvents = (room) =>
    room.events
      .filter(({ type }) => type === 'route.started' || type === 'route.ended')
      .map(({ ssrc, source }) => [ssrc, source?.leg]);

  test('run on as one stream while sources come and go', () => {
    const { room, alice, bob } = call(vp8('sendonly'), vp8('recvonly'));
    asSlots(bob);
    camera(alice, { width: 100 });
    room.run(500);
    const carol = room.join('carol', vp8('sendonly'));
    camera(carol, { ssrc: 2, width: 200 });
    room.run(500);
    expect(bob.stats().unrouted).toMatchObject([{ source: { leg: 'carol' }, reason: 'no-free-section' }]);
    alice.leave();
    room.run(500);
    carol.leave();
    room.run(10_000);
    camera(room.join('dave', vp8('sendonly')), { ssrc: 3, width: 300 });
    room.run(500);

    const frames = bob.rtp.map(readVp8).filter(({ start }) => start);
    expect(frames.filter(({ key }) => key).map(({ width }) => width)).toEqual([100, 200, 300]);
    expect([ssrcsOf(bob), sequenceSteps(bob), bob.got('bye')]).toEqual([[100], [1], []]);
    expect(
      steps(
        frames.map(({ pictureId }) => pictureId),
        15,
      ),
    ).toEqual([1]);
    const [first, last] = [frames[0], frames.at(-1)];
    expect(((last.timestamp - first.timestamp) >>> 0) / 90).toBeCloseTo(last.time - first.time, -1);
    expect(slotEvents(room)).toEqual(
      ['alice', undefined, 'carol', undefined, 'dave'].map((leg) => [100, leg]),
    );
  });

  test('are not kept by an SSRC that was replaced as soon as it began', () => {
    const { room, alice, bob } = call();
    asSlots(bob);
    const source = alice.stream();
    room.run(50);
    source.ssrc = 2;
    room.run(1100);
    bob.clear();
    room.run(1000);
    expect(bob.rtp).toHaveLength(50);
  });

  test("put a source's audio and video side by side", () => {
    const room = new SimRoom({ mode: 'sfu' });
    const lines = [pcmu, pcmu, vp8, vp8].map((media, index) => media('recvonly', `mid:${index}`));
    asSlots(room.join('viewer', ['a=group:BUNDLE 0 1 2 3', ...lines]));
    const [alice, bob] = ['alice', 'bob'].map((id) =>
      room.join(id, ['a=group:BUNDLE a v', pcmu('sendonly', 'mid:a'), vp8('sendonly', 'mid:v')]),
    );
    for (const start of [
      () => alice.stream({ ssrc: 5 }),
      () => camera(bob),
      () => bob.stream({ ssrc: 5 }),
      () => camera(alice),
    ]) {
      start();
      room.run(100);
    }
    expect(slotEvents(room).sort()).toEqual([
      [100, 'alice'],
      [101, 'bob'],
      [102, 'alice'],
      [103, 'bob'],
    ]);
  });
});

describe('speakers', () => {
  function meeting(options) {
    const room = new SimRoom({ mode: 'sfu', options });
    const voices = {};
    for (const [index, id] of ['a', 'b', 'c'].entries()) {
      const client = room.join(id, [
        'a=group:BUNDLE a v',
        opus('sendonly', LEVEL, 'mid:a'),
        vp8('sendonly', 'mid:v'),
      ]);
      voices[id] = client.stream({ ssrc: 9, payloadType: 111, step: 960, extensions: { 1: Buffer.of(70) } });
      camera(client, { width: index + 1 });
      // Packets that are due at one instant come in no set order.
      room.run(1);
    }
    const speak = (levels, ms) => {
      for (const id in voices) voices[id].extensions = { 1: Buffer.of(levels[id] ?? 70) };
      room.run(ms);
    };
    return { room, speak, speakers: () => room.eventsOf('speaker.changed').map(({ leg }) => leg) };
  }

  test('change with speech, but not with a cough, an equal voice or a muted one', () => {
    const { room, speak, speakers } = meeting();
    speak({}, 1000);
    speak({ b: 25 }, 1000);
    speak({ c: 10 }, 120);
    speak({ b: 25 }, 500);
    speak({ a: 24, b: 25 }, 2000);
    room.clients.get('c').set({ mute: { audio: true } });
    speak({ c: 10 }, 2000);
    expect(speakers()).toEqual(['b']);
    speak({ a: 30 }, 600);
    expect(speakers()).toEqual(['b', 'a']);
  });

  test.each([
    [0, 0xff, 0x98],
    [8, 0xd5, 0xb0],
  ])('are found in G.711 (payload type %d) without levels', (payloadType, quiet, loud) => {
    const { room, alice, bob } = call(line(`audio PORT RTP/AVP ${payloadType}`, 'rtcp-mux'));
    alice.stream({ payloadType, payload: Buffer.alloc(160, quiet) });
    room.run(1000);
    bob.stream({ payloadType, payload: Buffer.alloc(160, loud) });
    room.run(1000);
    expect(room.eventsOf('speaker.changed')).toMatchObject([{ leg: 'bob' }]);
  });

  test('decide whose video is among the last N, in slots and out of them', () => {
    const { room, speak } = meeting({ lastN: 1 });
    const [browser, player] = ['browser', 'player'].map((id) => room.join(id, vp8('recvonly')));
    asSlots(browser);
    for (const levels of [{}, { c: 20 }, { b: 20 }, { c: 20 }]) speak(levels, 1500);
    for (const { rtp } of [browser, player])
      expect(runs(rtp.map((packet) => readVp8(packet).width))).toEqual([1, 3, 2, 3]);
    expect([ssrcsOf(browser), sequenceSteps(browser), player.got('bye')]).toEqual([[100], [1], []]);
    expect(room.eventsOf('encoding.changed')).toMatchObject([
      { leg: 'b', active: false },
      { leg: 'b', active: true },
      { leg: 'a', active: false },
    ]);

    room.rooms.putRoom({ id: 'room', mode: 'sfu', options: {} });
    room.run(1000);
    expect(player.stats().routes.map(({ state }) => state)).toEqual(Array(3).fill('playing'));
  });
});
