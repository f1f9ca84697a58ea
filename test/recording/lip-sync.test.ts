import { expect, test } from 'vitest';
import { toNtp } from '../../src/wire/ntp.ts';
import { probe } from '../support/recordings.ts';
import { line, SimRoom } from '../support/sim-room.ts';
import { simulcast, vp8Payload } from '../support/sim-video.ts';
import { record } from './rig.ts';

/** The sender samples sound and picture together, every 60 ms and every 240 ms. */
const TICK = 60;
/** Every 12 s it marks both, by their size, with the number of the mark. */
const MARK_TICKS = 200;
const AUDIO_BYTES = 10;
const VIDEO_BYTES = 34;

/**
 * A sender whose media clocks run 150 and -100 ppm off its wall clock, and are about to wrap, as are its
 * sequence numbers. Its video reaches the network `videoDelay` ms after its audio.
 */
function sender(room, { reports, videoDelay }) {
  const head = (kind, type, ...more) =>
    line(`${kind} PORT RTP/AVPF ${type}`, 'rtcp-mux', `mid:${kind}`, ...more);
  const alice = room.join('alice', [
    'a=group:BUNDLE audio video',
    head('audio', 111, 'rtpmap:111 opus/48000/2'),
    head('video', 96, 'rtpmap:96 VP8/90000', 'rtcp-fb:96 nack pli', ...simulcast('q', 'f')),
  ]);
  const stream = (ssrc, rate, more) => ({
    ssrc,
    rate,
    sequence: 65_000,
    origin: 2 ** 32 - ssrc * 1e7,
    on: true,
    ...more,
  });
  const audio = stream(1, 48 * 1.00015, { payloadType: 111 });
  const layers = ['q', 'f'].map((rid, index) =>
    stream(2 + index, 90 * 0.9999, {
      payloadType: 96,
      extensions: { 2: Buffer.from(rid) },
      width: 160 << index,
      needsKey: true,
    }),
  );
  const self = { alice, audio, layers, wallOffset: 7_654_321 };
  const timestampOf = ({ origin, rate }, time) => Math.round(origin + rate * time) % 2 ** 32;
  const packet = (source, time, payload) => {
    source.sequence = (source.sequence + 1) & 0xffff;
    return { ...source, timestamp: timestampOf(source, time), payload, marker: true };
  };
  alice.onRtcp = ({ packets }) => {
    for (const layer of layers)
      layer.needsKey ||= packets.some(({ type, media }) => type === 'pli' && media === layer.ssrc);
    alice.clear();
  };
  let tick = 0;
  room.network.every(TICK, () => {
    const time = TICK * tick;
    const mark = tick % MARK_TICKS === 0 ? 1 + tick / MARK_TICKS : 0;
    if (audio.on) alice.sendRtp(packet(audio, time, Buffer.alloc(AUDIO_BYTES + mark, 0x18)));
    for (const layer of tick % 4 === 0 ? layers.filter(({ on }) => on) : []) {
      const frame = vp8Payload({ ...layer, start: true, key: layer.needsKey, frame: tick });
      const fields = packet(layer, time, Buffer.concat([frame, Buffer.alloc(mark)]));
      layer.needsKey = false;
      room.network.timeline.timer(() => alice.sendRtp(fields)).after(videoDelay);
    }
    for (const source of reports && tick % 80 === 5 ? [audio, ...layers] : []) {
      const info = {
        ntp: toNtp(room.network.now + self.wallOffset),
        timestamp: timestampOf(source, time),
        packets: 1,
        octets: 1,
      };
      alice.sendRtcp({ type: 'sr', ssrc: source.ssrc, ...info, blocks: [] }, alice.cname(source.ssrc));
    }
    tick++;
  });
  return self;
}

/** For each mark that is in both tracks, how many ms its sound is behind its picture. */
function skews(path: string) {
  const { audio, video } = probe(path);
  const shown = new Map(video.map(({ size, time }) => [size - VIDEO_BYTES, time]));
  // A player plays samples one after another, whatever their timestamps say.
  let played = audio[0].time;
  return audio.flatMap(({ size }, index) => {
    const mark = size - AUDIO_BYTES;
    const skew = played - shown.get(mark);
    played += mark >= 0 ? TICK : ({ 20: 20, 10: 10, 5: 5 }[audio[index].duration] ?? 2.5);
    return mark > 1 && shown.has(mark) ? [skew] : [];
  });
}

test.each([
  { name: 'with sender reports, for an hour', minutes: 60, reports: true, videoDelay: 180 },
  { name: 'by arrival times alone', minutes: 12, reports: false, videoDelay: 0 },
])('sound and picture stay within 50 ms $name', async ({ minutes, ...options }) => {
  const room = new SimRoom({ mode: 'sfu' });
  const recording = record(room);
  const self = sender(room, options);
  const { alice, audio, layers } = self;
  alice.uplink.set({ delay: 30, jitter: 25, loss: 0.01, reorder: 0.02, reorderDelay: 150 });
  const disturbances = [
    (on) => alice.set({ mute: { audio: on } }),
    (on) => alice.set({ mute: { video: on } }),
    (on) => Object.assign(layers[1], { on: !on, needsKey: true }),
    (on) => Object.assign(audio, { on: !on }),
    (on) => layers.map((layer) => Object.assign(layer, { on: !on })),
    (on) => alice.uplink.set({ delay: on ? 200 : 30 }),
    () => Object.assign(audio, { origin: audio.origin + 123_456_789 }),
    () => Object.assign(self, { wallOffset: self.wallOffset + 60_000 }),
  ];
  // Each starts and ends one second after a mark, which leaves it eleven to be dealt with.
  room.run(1000);
  for (let minute = 0; minute < minutes; minute++) {
    for (const on of [true, false]) {
      room.run(on ? 36_000 : 24_000);
      disturbances[minute % disturbances.length](on);
    }
  }
  const [file, ...others] = await recording.stop();
  const found = skews(file.path);
  expect(others).toEqual([]);
  expect(found.length).toBeGreaterThan(minutes * 3);
  expect(Math.max(...found.map(Math.abs))).toBeLessThan(50);
  expect(Math.abs(file.duration - minutes * 60_000 - 1000)).toBeLessThan(1000);
});
