import { describe, expect, test } from 'vitest';
import { power, tone } from '../audio/signals.ts';
import { star } from '../support/sim-cascade.ts';
import { line, opus, SimRoom, vp8 } from '../support/sim-room.ts';
import { asSlots, camera, readVp8, runs, steps } from '../support/sim-video.ts';
import { caller } from './mixer/rig.ts';

const LEVEL = 'extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level';
const [SILENT, NOISE, SPEECH] = [127, 52, 25];

/** An Opus sender whose packets hold its number, and their level. Set `level` on the way. */
function microphone(client, number: number, level: number) {
  const self = { client, level };
  const payload = () => {
    self.source.extensions = { 1: Buffer.of(self.level) };
    return Buffer.of(number, self.level, ...Buffer.alloc(30));
  };
  self.source = client.stream({
    ssrc: number + 1,
    payloadType: 111,
    step: 960,
    timestamp: number * 1e7,
    payload,
  });
  return self;
}

const joinMicrophones = (room, count: number, level: number, ...more) =>
  Array.from({ length: count }, (_, number) =>
    microphone(room.join(`m${number}`, opus(LEVEL, ...more)), number, level),
  );
/** The senders that a client is sent in the next second. */
function heardBy(client, ms = 1000) {
  client.clear();
  client.room.run(ms);
  return [...new Set(client.rtp.map(({ payload }) => payload[0]))].sort((a, b) => a - b);
}
const bundle = (...lines) => [
  `a=group:BUNDLE ${lines.map((_, mid) => mid).join(' ')}`,
  ...lines.map((each, mid) => `${each}\r\na=mid:${mid}`),
];
const slotsFor = (room, ...lines) => asSlots(room.join('viewer', bundle(...lines)));
const widthsAt = (client) =>
  runs(client.rtp.filter(({ payloadType }) => payloadType === 96).map((packet) => readVp8(packet).width));

describe('with more microphones than slots', () => {
  test.each([SILENT, NOISE])('a speaker is heard from the first packet, over others at -%i dBov', (level) => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = slotsFor(room, opus('recvonly'), opus('recvonly'));
    const microphones = joinMicrophones(room, 6, level, 'sendonly', 'rtcp-fb:* ccm pause nowait');
    room.run(3000);
    expect(microphones.flatMap(({ client }) => client.stats().streams[0].state)).toEqual(
      Array(6).fill('playing'),
    );
    for (const number of [5, 4, 3]) {
      microphones[number].level = SPEECH;
      room.run(1000);
      microphones[number].level = level;
      expect(viewer.rtp.filter(({ payload }) => payload[0] === number && payload[1] === SPEECH)).toHaveLength(
        50,
      );
    }
    for (const ssrc of [100, 101]) {
      const packets = viewer.rtp.filter((packet) => packet.ssrc === ssrc);
      expect(steps(packets.map(({ sequence }) => sequence))).toEqual([1]);
      expect(
        steps(
          packets.map(({ timestamp }) => timestamp),
          32,
        ),
      ).toEqual([960]);
    }
    expect(room.metric('weir_source_replacements_total', 'audio')).toBe(3);
    expect(room.eventsOf('route.started').at(-1)).toMatchObject({ leg: 'viewer', source: { leg: 'm3' } });
    expect(room.eventsOf('route.failed')).toHaveLength(4);
  });

  test('a speaker keeps the slot between words, and loses it on falling silent, stopping or being muted', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = slotsFor(room, opus('recvonly'));
    const [first, second, third] = joinMicrophones(room, 3, SILENT, 'sendonly');
    const stopTalking = room.network.every(150, () =>
      Object.assign(first, { level: first.level === SPEECH ? SILENT : SPEECH }),
    );
    room.run(2000);
    second.level = SPEECH + 6;
    expect(heardBy(viewer, 500)).toEqual([0]);
    stopTalking();
    first.level = SILENT;
    room.run(600);
    expect(heardBy(viewer)).toEqual([1]);
    third.level = SPEECH + 6;
    expect(heardBy(viewer, 5000)).toEqual([1]);
    second.source.stop();
    room.run(600);
    expect(heardBy(viewer)).toEqual([2]);
    first.level = SPEECH + 6;
    third.client.set({ mute: true });
    room.run(600);
    expect(heardBy(viewer)).toEqual([0]);
  });

  test('a speaker is led in by 60 ms, which a plain leg is spared again once it is quiet', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = slotsFor(room, opus('recvonly'));
    const microphones = joinMicrophones(room, 2, NOISE, 'sendonly');
    room.run(2000);
    for (const number of [1, 0, 1, 0, 1]) {
      const from = viewer.rtp.length;
      microphones[number].level = SPEECH;
      room.run(300);
      microphones[number].level = NOISE;
      room.run(1700);
      const own = viewer.rtp.slice(from).filter(({ payload }) => payload[0] === number);
      expect(own.slice(0, 4).map(({ payload }) => payload[1])).toEqual([NOISE, NOISE, NOISE, SPEECH]);
    }
    const [first, last] = [viewer.rtp[0], viewer.rtp.at(-1)];
    expect(((last.timestamp - first.timestamp) >>> 0) / 48).toBeCloseTo(last.time - first.time, -1);
    expect(steps(viewer.rtp.map(({ sequence }) => sequence))).toEqual([1]);
    expect(
      steps(
        viewer.rtp.map(({ timestamp }) => timestamp),
        32,
      ),
    ).toEqual([960]);
  });

  test('what was said during a mute does not lead in', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = slotsFor(room, opus('recvonly'));
    const [, second] = joinMicrophones(room, 2, SILENT, 'sendonly');
    room.run(1000);
    second.client.set({ mute: true });
    second.level = SPEECH + 1;
    room.run(1010);
    second.client.set({ mute: false });
    second.level = SPEECH;
    room.run(1000);
    expect(runs(viewer.rtp.map(({ payload }) => payload[1]))).toEqual([SILENT, SPEECH]);
  });

  test.each([
    ['opus', 'opus'],
    ['g722', 'g722'],
    ['l16', 'l16'],
    ['opus', 'pcmu'],
  ])('%s that states no level is heard whole in %s, and without a click', (sent, heard) => {
    const room = new SimRoom({ mode: 'sfu', options: { audioLastN: 1 } });
    const listener = caller(room, 'listener', heard, { attributes: ['recvonly'] });
    const burst = tone(500, 48_000, 300).map(
      (x, at, { length }) => x * Math.min(1, at / 240, (length - at) / 240),
    );
    // Each has its own background noise, and sounds for 300 ms in its turn.
    for (const [turn, noise] of [0.02, 0.002, 0.008].entries()) {
      const samples = new Float32Array(6 * 48_000).map(() => noise * (room.network.random() - 0.5));
      for (const [at, x] of burst.entries()) samples[48 * (1500 * (turn + 1) + 7 * turn + 2) + at] += x;
      caller(room, `m${turn}`, sent, { attributes: ['sendonly'] }).say(samples, {
        ptime: sent === 'l16' ? 10 : 20,
      });
    }
    room.run(12_000);
    const samples = listener.heard();
    const rate = { opus: 48_000, g722: 16_000 }[heard] ?? listener.rate;
    const bursts = (power(samples) * samples.length) / rate / (0.3 * power(burst));
    const peak = samples.reduce((most, x) => Math.max(most, Math.abs(x)), 0);
    expect(bursts).toBeGreaterThan(5.95);
    expect(peak).toBeLessThan(0.38);
  });
});

describe('audioLastN', () => {
  test('sends each leg the loudest others, on that many SSRCs, and follows a change of the option', () => {
    const room = new SimRoom({ mode: 'sfu', options: { audioLastN: 3 } });
    const microphones = joinMicrophones(room, 12, NOISE);
    const [{ client: listener }] = microphones;
    room.run(1000);
    const ssrcs = () => new Set(listener.rtp.map(({ ssrc }) => ssrc));
    const before = ssrcs();
    for (const [index, level] of [32, 27, 22, 17].entries()) microphones[8 + index].level = level;
    room.run(4000);
    expect(heardBy(listener)).toEqual([9, 10, 11]);
    expect(heardBy(microphones[11].client)).toEqual([8, 9, 10]);
    microphones[10].client.leave();
    expect(heardBy(listener)).toEqual([8, 9, 11]);
    expect([ssrcs(), before.size]).toEqual([before, 3]);
    expect([listener.stats().unrouted, room.eventsOf('route.failed')]).toEqual([[], []]);
    listener.set({ subscribe: ['m1', 'm8'] });
    expect(heardBy(listener)).toEqual([1, 8]);
    listener.set({ subscribe: 'all' });
    room.rooms.putRoom({ id: 'room', mode: 'sfu', options: { audioLastN: 1 } });
    expect(heardBy(listener)).toEqual([11]);
    room.rooms.putRoom({ id: 'room', mode: 'sfu', options: { audioLastN: 20 } });
    expect(heardBy(listener)).toHaveLength(10);
  });

  test('follows the speaker through a hold of either side, and through a restart', () => {
    let room = new SimRoom({ mode: 'sfu', options: { audioLastN: 1 }, storing: true });
    const listener = room.join('listener', opus('recvonly'));
    const microphones = joinMicrophones(room, 3, NOISE, 'sendonly');
    microphones[1].level = SPEECH;
    microphones[2].level = SPEECH + 8;
    room.run(3000);
    listener.renegotiate(opus('inactive'));
    expect(heardBy(listener)).toEqual([]);
    listener.renegotiate(opus('recvonly'));
    expect(heardBy(listener)).toEqual([1]);
    microphones[1].client.renegotiate(opus(LEVEL, 'inactive'));
    expect(heardBy(listener)).toEqual([2]);

    room = room.restarted();
    for (const [number, level] of [NOISE, SILENT, SPEECH].entries())
      microphone(room.clients.get(`m${number}`), number, level);
    const restored = room.clients.get('listener');
    room.run(30);
    expect(heardBy(restored)).toEqual([2]);
  });

  test('gives no place to another source while the room closes, which would stall the worker', () => {
    const room = new SimRoom({ mode: 'sfu', options: { audioLastN: 2 } });
    joinMicrophones(room, 8, NOISE);
    slotsFor(room, opus('recvonly'), opus('recvonly'));
    room.run(1000);
    const started = room.eventsOf('route.started').length;
    room.rooms.closeRoom('room');
    expect([started, room.eventsOf('route.started').length]).toEqual([2, 2]);
  });

  test('lets a speaker replace one who has just stopped sending, as under DTX', () => {
    const room = new SimRoom({ mode: 'sfu', options: { audioLastN: 1 } });
    const listener = room.join('listener', opus('recvonly'));
    const [first, second] = joinMicrophones(room, 2, SILENT, 'sendonly');
    first.level = SPEECH;
    room.run(2000);
    first.source.stop();
    room.run(500);
    second.level = SPEECH + 3;
    room.run(1000);
    expect(listener.rtp.filter(({ payload }) => payload[0] === 1 && payload[1] !== SILENT)).toHaveLength(50);
  });

  test('gives a source with another clock rate a new SSRC', () => {
    const room = new SimRoom({ mode: 'sfu', options: { audioLastN: 1 } });
    const listener = room.join(
      'listener',
      line('audio PORT RTP/AVP 111 0', 'rtcp-mux', 'rtpmap:111 opus/48000/2'),
    );
    joinMicrophones(room, 1, SILENT, 'sendonly');
    room.run(100);
    room
      .join('phone', line('audio PORT RTP/AVP 0', 'rtcp-mux'))
      .stream({ ssrc: 9, payload: Buffer.alloc(160, 0x90) });
    room.run(1000);
    expect(runs(listener.rtp.map(({ payloadType }) => payloadType))).toEqual([111, 0]);
    expect(runs(listener.rtp.map(({ ssrc }) => ssrc))).toHaveLength(2);
    expect(listener.stats().routes).toHaveLength(1);
  });

  test('picks a speaker on another relay from the first packet', () => {
    const { network, east, west } = star('sfu', { options: { audioLastN: 1 } });
    const listener = west.join('listener', opus('recvonly'));
    const microphones = joinMicrophones(east, 3, NOISE, 'sendonly');
    network.run(3000);
    for (const [number, each] of microphones.entries()) {
      each.level = SPEECH;
      network.run(1000);
      each.level = NOISE;
      network.run(1000);
      expect(
        listener.rtp.filter(({ payload }) => payload[0] === number && payload[1] === SPEECH),
      ).toHaveLength(50);
    }
  });
});

describe('video', () => {
  function publishers(room, ...widths) {
    return widths.map((width) => {
      const client = room.join(`c${width}`, bundle(vp8('sendonly'), opus('sendonly', LEVEL)));
      const result = {
        client,
        camera: camera(client, { width, ssrc: 1000 + width }),
        microphone: microphone(client, width / 10, SILENT),
      };
      room.run(100);
      return result;
    });
  }

  test.each([
    ['a slot', { mode: 'sfu' }],
    ['the last N', { mode: 'sfu', options: { lastN: 1 } }],
    ["a mixer's output", { mode: 'mixer' }],
    ["a translator's slot", { mode: 'translator' }],
  ])('that has stopped yields %s to a live one within 4 s, and can return', (_, settings) => {
    const room = new SimRoom(settings);
    const viewer = slotsFor(room, vp8('recvonly'));
    const [first, second] = publishers(room, 100, 200);
    room.run(12_000);
    first.camera.active = false;
    room.run(4000);
    expect(widthsAt(viewer)).toEqual([100, 200]);
    room.run(6000);
    expect(widthsAt(viewer)).toEqual([100, 200]);
    [first.camera.active, second.camera.active] = [true, false];
    room.run(4000);
    expect(widthsAt(viewer)).toEqual([100, 200, 100]);
  });

  test('of one frame in four seconds keeps its slot', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = slotsFor(room, vp8('recvonly'));
    const slides = camera(room.join('slides', vp8('sendonly')), { width: 100 });
    room.network.every(40, () => Object.assign(slides, { active: slides.frame % 100 === 0 }));
    room.run(100);
    publishers(room, 200);
    room.run(60_000);
    expect(widthsAt(viewer)).toEqual([100]);
  });

  test('of a new speaker takes the slot of the one who spoke longest ago', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = slotsFor(room, vp8('recvonly'), vp8('recvonly'));
    const all = publishers(room, 100, 200, 300);
    const shownAfter = ({ microphone }) => {
      microphone.level = SPEECH;
      room.run(1500);
      microphone.level = SILENT;
      return viewer
        .stats()
        .routes.map(({ source }) => source.leg)
        .sort();
    };
    expect(shownAfter(all[1])).toEqual(['c100', 'c200']);
    expect(shownAfter(all[2])).toEqual(['c200', 'c300']);
    expect(shownAfter(all[0])).toEqual(['c100', 'c300']);
    expect(widthsAt(viewer).slice(-2).sort()).toEqual([100, 300]);
  });

  test('that a viewer has paused is not sent, frees its slot, and is stopped at its sender', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = slotsFor(room, vp8('recvonly'));
    publishers(room, 100, 200);
    viewer.set({ preferredLayer: { paused: true, sources: { c200: { paused: false } } } });
    room.run(4000);
    expect(widthsAt(viewer)).toEqual([100, 200]);
    expect(room.eventsOf('encoding.changed')).toMatchObject([{ leg: 'c100', active: false }]);
    viewer.set({ preferredLayer: { paused: true } });
    expect(heardBy(viewer)).toEqual([]);
    viewer.set({ preferredLayer: { sources: { c200: { paused: true } } } });
    room.run(500);
    expect(widthsAt(viewer)).toEqual([100]);
  });
});
