import { describe, expect, it } from 'vitest';
import { decibels, power, separate, speech, steepest, tone } from '../../audio/signals.ts';
import { SimRoom, vp8 } from '../../support/sim-room.ts';
import { caller, press, steps } from './rig.ts';

const mixer = (options = {}, more = {}) => new SimRoom({ mode: 'mixer', options, ...more });
const LEVEL = 'extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level';
const peak = (samples) => samples.reduce((most, x) => Math.max(most, Math.abs(x)), 0);

describe('the mix', () => {
  it('gives each leg everyone but itself, in any codec and at any ptime', () => {
    const room = mixer({ mixedSpeakers: 4 });
    const cast = [
      ['opus', 40],
      ['pcmu', 30],
      ['pcma', 20],
      ['l16', 10],
    ];
    const tones = [400, 700, 1100, 1900];
    const legs = cast.map(([name, ptime]) => caller(room, name, name, { attributes: [`ptime:${ptime}`] }));
    for (const [i, leg] of legs.entries()) leg.hum(tones[i], { ptime: cast[i][1] });
    room.run(2000);
    for (const [i, leg] of legs.entries()) {
      for (const [j, level] of leg.levels(...tones).entries()) {
        if (i === j) expect(level).toBeLessThan(-40);
        else expect(Math.abs(level)).toBeLessThan(1.5);
      }
      expect(new Set(steps(leg.rtp, 'timestamp'))).toEqual(new Set([(leg.rate * cast[i][1]) / 1000]));
    }
  });

  it('mixes only the loudest, and changes them without a click', () => {
    const room = mixer({ mixedSpeakers: 2 });
    const listener = caller(room, 'listener', 'l16');
    const [a, b, c] = ['a', 'b', 'c'].map((id) => caller(room, id, 'l16'));
    a.hum(200, { ptime: 10 });
    b.hum(300, { amplitude: 0.1, ptime: 10 });
    c.hum(500, { amplitude: 0.05, ptime: 10 });
    room.run(507);
    expect(listener.levels(200, 300, 500).map(Math.round)).toEqual(
      [0, -6, expect.toSatisfy((x) => x < -80)].map((x) => (x === 0 ? expect.closeTo(0) : x)),
    );
    listener.clear();
    c.set({ gain: 12 });
    room.run(500);
    expect(listener.levels(300, 500)).toEqual([expect.toSatisfy((x) => x < -80), expect.closeTo(0, 0)]);
    a.set({ mute: true });
    room.run(500);
    expect(listener.levels(200, 300)).toEqual([expect.toSatisfy((x) => x < -80), expect.closeTo(-6, 0)]);
    c.leave();
    room.run(500);
    // The steepest that the three tones can be together.
    expect(steepest(listener.heard())).toBeLessThan(
      (2 * Math.PI * (0.2 * 200 + 0.1 * 300 + 0.2 * 500)) / 44100,
    );
    expect(listener.stats().routes[0].mix.contributors.map(({ leg }) => leg)).toEqual(['b']);
  });

  it('never clips', () => {
    const room = mixer();
    const listener = caller(room, 'listener', 'l16');
    for (const id of ['a', 'b', 'c']) caller(room, id, 'pcmu').hum(400, { amplitude: 0.9 });
    room.run(1000);
    const { wanted, rest } = separate(listener.heard().slice(-8820), 400, 44100);
    expect(peak(listener.heard())).toBeGreaterThan(0.85);
    expect(peak(listener.heard())).toBeLessThan(0.95);
    expect(decibels(wanted / rest)).toBeGreaterThan(30);
  });

  it('leaves out whom a leg does not subscribe to', () => {
    const room = mixer();
    const picky = caller(room, 'picky', 'pcmu', { options: { subscribe: ['a'] } });
    const deaf = caller(room, 'deaf', 'pcmu', { options: { subscribe: [] } });
    caller(room, 'a', 'pcmu').hum(400);
    caller(room, 'b', 'pcmu').hum(700);
    room.run(600);
    expect(picky.levels(400, 700)).toEqual([expect.closeTo(0, 0), expect.toSatisfy((x) => x < -60)]);
    expect(deaf.rtp).toEqual([]);
  });

  it('shares an encoder among listeners, and moves a speaker off it and back unheard', () => {
    const room = mixer();
    const [teacher, pupil, ...others] = Array.from({ length: 12 }, (_, i) => caller(room, `leg${i}`, 'opus'));
    teacher.hum(400, { ms: 6000 });
    room.run(500);
    expect(room.metric('weir_audio_encoders')).toBe(2);
    pupil.hum(1100, { count: 25 });
    room.run(500);
    expect(room.metric('weir_audio_encoders')).toBe(3);
    expect(pupil.stats().routes[0].mix.sharedEncoder).toBe(false);
    room.run(4000);
    expect(room.metric('weir_audio_encoders')).toBe(2);
    expect(pupil.rtp.at(-1).payload).toEqual(others[0].rtp.at(-1).payload);
    expect(new Set(steps(pupil.rtp, 'timestamp'))).toEqual(new Set([960]));
    const heard = pupil.heard();
    for (let at = 9600; at + 960 <= heard.length; at += 480) {
      const { wanted, rest } = separate(heard.slice(at, at + 960), 400, 48000);
      expect(decibels(wanted / rest)).toBeGreaterThan(20);
    }
  });

  it('does not decode a source that says it is silent, or too faint to be mixed', () => {
    const room = mixer({ mixedSpeakers: 1 });
    const [loud, faint, silent] = ['loud', 'faint', 'silent'].map((id) =>
      caller(room, id, 'opus', { attributes: [LEVEL] }),
    );
    loud.hum(400, { extensions: { 1: Buffer.of(17) } });
    const murmur = faint.hum(700, { amplitude: 0.02, extensions: { 1: Buffer.of(37) } });
    silent.hum(900, { amplitude: 0, extensions: { 1: Buffer.of(127) } });
    room.run(2000);
    const decoded = (leg) => leg.stats().streams[0].playout.decoded;
    expect(decoded(loud)).toBeGreaterThan(95);
    expect(decoded(faint) + decoded(silent)).toBeLessThan(6);
    murmur.extensions = { 1: Buffer.of(5) };
    loud.set({ gain: -30 });
    room.run(3000);
    expect(faint.stats().streams[0].playout.mixed).toBe(true);
  });

  it('conceals and counts what cannot be decoded, and the others go on', () => {
    const room = mixer();
    const [bad, good, listener] = ['bad', 'good', 'listener'].map((id) => caller(room, id, 'opus'));
    good.hum(400);
    bad.stream({ payloadType: 111, step: 960, payload: Buffer.of(0xff, 0xff, 0xff), count: 40 });
    room.run(1000);
    expect(bad.stats().drops).toEqual({ undecodable: 40 });
    expect(listener.levels(400)).toEqual([expect.closeTo(0, 0)]);
  });

  it('sends nothing in silence to a leg that asked for DTX, and marks the next word', () => {
    const room = mixer();
    const listener = caller(room, 'listener', 'opus', { attributes: ['fmtp:111 usedtx=1'] });
    room.run(1000);
    listener.clear();
    room.run(1000);
    expect(listener.rtp).toEqual([]);
    caller(room, 'a', 'pcmu').hum(400);
    room.run(200);
    expect(listener.rtp.map(({ marker }) => marker).slice(0, 3)).toEqual([true, false, false]);
  });
});

describe('timing', () => {
  it.each([
    ['opus', 'opus'],
    ['pcmu', 'pcma'],
    ['pcmu', 'opus'],
  ])('adds at most 50 ms from %s to %s, at any phase', (from, to) => {
    const delays = [0, 3, 7, 11, 15, 19].map((phase) => {
      const room = mixer();
      const listener = caller(room, 'listener', to);
      room.run(phase);
      const speaker = caller(room, 'speaker', from);
      const sound = new Float32Array(96000);
      sound.set(tone(1000, 48000, 200, 0.5), 48000);
      const start = room.network.timeline.now;
      const source = speaker.say(sound);
      while (source.sent === 0) room.run(1);
      const firstSent = room.network.timeline.now;
      room.run(start + 1500 - firstSent);
      // Each side plays a packet from when it has it. The sender's own codec delay is not the mixer's.
      const ownDelay = from === 'opus' ? 6.5 : 3.5;
      const onset = (1000 * listener.heard().findIndex((x) => Math.abs(x) > 0.25)) / listener.rate;
      return listener.rtp[0].time + onset - (firstSent + 1000 + ownDelay);
    });
    expect(Math.min(...delays)).toBeGreaterThan(0);
    expect(Math.max(...delays)).toBeLessThanOrEqual(50);
  });

  it.each(['opus', 'pcmu'])(
    'discards under a hundredth of %s as late, with 40 ms of jitter and a twentieth lost',
    (name) => {
      const room = mixer();
      const speaker = caller(room, 'speaker', name);
      speaker.uplink.set({ jitter: 40, loss: 0.05 });
      speaker.say(speech(), { encoding: { loss: 0.1 } });
      room.run(30_000);
      const { packets, lost, jitter, playout } = speaker.stats().streams[0];
      expect(lost).toBeGreaterThan(50);
      expect(jitter).toBeGreaterThan(8);
      expect(playout.discarded.late / packets).toBeLessThan(0.01);
      expect(playout.recovered > 0).toBe(name === 'opus');
      expect(playout.concealed + 20 * playout.recovered).toBeGreaterThan(15 * lost);
    },
  );

  it('keeps to the wall clock through stalls, and counts the frames that they made late', () => {
    const room = mixer();
    const listener = caller(room, 'listener', 'pcmu');
    const { timeline } = room.network;
    room.run(1005);
    expect(room.metric('weir_audio_late_frames_total')).toBe(0);
    for (const stall of [15, 70, 1000]) {
      timeline.now += stall;
      room.run(1000 - (stall % 1000));
    }
    const [first, last] = [listener.rtp[0], listener.rtp.at(-1)];
    expect(((last.timestamp - first.timestamp) >>> 0) / 8).toBeCloseTo(last.time - first.time, 0);
    expect(room.metric('weir_audio_late_frames_total')).toBe(2 + 49);
    expect(steps(listener.rtp, 'timestamp').filter((step) => step !== 160)).toHaveLength(1);
  });

  it('lets packets wait to be read only while nothing is forwarded', () => {
    const room = mixer();
    const phone = caller(room, 'phone', 'pcmu');
    const camera = room.join('camera', vp8());
    const maxDelay = [room.maxDelay];
    for (const leg of [camera, phone]) {
      leg.leave();
      maxDelay.push(room.maxDelay);
    }
    expect(maxDelay).toEqual([0, 20, 0]);
  });

  it('lets a leg that is sent only silence fall idle, and then leaves nothing running', () => {
    const room = mixer({}, { settings: { idleTimeout: 10 } });
    caller(room, 'gone', 'opus');
    room.run(20_000);
    expect(room.ended).toEqual([{ leg: 'gone', reason: 'idle' }]);
    expect(room.metric('weir_audio_encoders') + room.metric('weir_routes')).toBe(0);
    expect(room.network.timeline.next).toBe(Number.POSITIVE_INFINITY);
  });
});

describe('DTMF', () => {
  it.each(['pcmu', 'opus'])('from %s is one event a digit, and no sound', (name) => {
    const room = mixer();
    const [phone, listener] = [caller(room, 'phone', name), caller(room, 'listener', 'l16')];
    const source = phone.hum(400, { amplitude: 0, count: 10 });
    room.run(300);
    for (const code of [1, 1, 11]) {
      source.timestamp += phone.rate / 5;
      press(phone, source, code, phone.rate);
    }
    room.run(1000);
    expect(room.eventsOf('dtmf.received')).toEqual(
      ['1', '1', '#'].map((digit) => ({
        type: 'dtmf.received',
        room: 'room',
        leg: 'phone',
        ssrc: source.ssrc,
        digit,
        duration: 60,
      })),
    );
    expect(power(listener.heard())).toBe(0);
  });

  it('is sent to one leg, in place of its sound and on its clock', () => {
    const room = mixer();
    const [phone, other] = [caller(room, 'phone', 'pcmu'), caller(room, 'other', 'pcmu')];
    room.run(100);
    const before = phone.rtp.at(-1);
    room.rooms.sendDtmf('room', 'phone', '4#', 60);
    room.run(500);
    const events = phone.rtp.filter(({ payloadType }) => payloadType === 101);
    const reports = (code) => ['0a00a0', '0a0140', '8a01e0', '8a01e0', '8a01e0'].map((rest) => code + rest);
    expect(events.map(({ payload }) => payload.toString('hex'))).toEqual([
      ...reports('04'),
      ...reports('0b'),
    ]);
    expect(events[0]).toMatchObject({
      marker: true,
      ssrc: before.ssrc,
      timestamp: (before.timestamp + 160) >>> 0,
    });
    expect(new Set(steps(phone.rtp, 'sequence'))).toEqual(new Set([1]));
    expect(phone.rtp).toHaveLength(other.rtp.length);
    expect(other.audio()).toHaveLength(other.rtp.length);
    expect(() => room.rooms.sendDtmf('room', 'phone', 'x', 60)).toThrow('DTMF digits are');
  });
});
