import { describe, expect, it } from 'vitest';
import { toNtp } from '../../src/wire/ntp.ts';
import { tone } from '../audio/signals.ts';
import { ECN, line, SimRoom } from '../support/sim-room.ts';
import { CODECS, caller, press, steps } from './mixer/rig.ts';

describe.each(['sfu', 'translator'])('transcoding in %s rooms', (mode) => {
  it('decodes once, and encodes once for each format, however many legs take it', () => {
    const room = new SimRoom({ mode });
    const [speaker, same, ...others] = ['opus', 'opus', 'pcmu', 'pcmu', 'pcmu', 'l16'].map((name, i) =>
      caller(room, `leg${i}`, name),
    );
    const source = speaker.hum(400);
    room.run(1000);
    for (const leg of others) {
      expect(leg.levels(400)).toEqual([expect.closeTo(0, 0)]);
      expect(new Set(steps(leg.rtp, 'sequence'))).toEqual(new Set([1]));
      expect(leg.stats().routes).toMatchObject([{ transcodedFrom: 'opus' }]);
    }
    expect(same.rtp[0].payload).toEqual(source.payload(0));
    expect(room.metric('weir_audio_encoders')).toBe(2);
    expect(speaker.stats().streams[0].playout.decoded).toBeGreaterThan(45);
    expect(room.metric('weir_audio_decoded_packets_total')).toBeLessThanOrEqual(source.sent);
    expect(room.eventsOf('route.failed')).toEqual([]);

    for (const leg of others) leg.leave();
    const frames = room.metric('weir_audio_frames_total');
    room.run(100);
    expect([room.metric('weir_audio_encoders'), room.metric('weir_audio_frames_total')]).toEqual([0, frames]);
  });

  it('stops when the source does, and forwards again once the leg has its codec', () => {
    const room = new SimRoom({ mode });
    const [speaker, listener] = [caller(room, 'speaker', 'pcma'), caller(room, 'listener', 'pcmu')];
    speaker.hum(400, { ssrc: 5, count: 10 });
    room.run(1000);
    expect(listener.rtp.length).toSatisfy((count) => count >= 10 && count <= 22);
    listener.renegotiate(CODECS.pcma.line());
    const source = speaker.hum(400, { ssrc: 5, sequence: 1010, timestamp: 8000, count: 10 });
    room.run(500);
    expect(listener.rtp.at(-1)).toMatchObject({ payloadType: 8, payload: source.payload(9) });
    expect(room.metric('weir_audio_encoders')).toBe(0);
  });

  it("passes digits on, on the leg's own clock", () => {
    const room = new SimRoom({ mode });
    const [browser, phone] = [caller(room, 'browser', 'opus'), caller(room, 'phone', 'pcmu')];
    const source = browser.hum(400, { count: 10 });
    room.run(200);
    press(browser, source, 7, 48000);
    room.run(500);
    const events = phone.rtp.filter(({ payloadType }) => payloadType === 101);
    expect(events.at(-1).payload.toString('hex')).toBe('078a01e0');
    expect(new Set(events.map(({ timestamp }) => timestamp)).size).toBe(1);
    expect(room.eventsOf('dtmf.received')).toMatchObject([{ digit: '7' }]);
  });

  it('sends SRs that tell when the sound was made', () => {
    const room = new SimRoom({ mode });
    const [speaker, listener] = [caller(room, 'speaker', 'l16'), caller(room, 'listener', 'pcmu')];
    const sound = new Float32Array(48000 * 8);
    sound.set(tone(1000, 48000, 200, 0.5), 48000);
    const source = speaker.say(sound, { ptime: 10 });
    while (source.sent === 0) room.run(1);
    const start = room.network.timeline.now;
    const info = { ntp: toNtp(start), timestamp: 0, packets: 1, octets: 882, blocks: [] };
    speaker.sendRtcp({ type: 'sr', ssrc: source.ssrc, ...info }, speaker.cname(source.ssrc));
    room.run(500);
    const later = { ...info, ntp: toNtp(start + 500), timestamp: 22050, packets: 51 };
    speaker.sendRtcp({ type: 'sr', ssrc: source.ssrc, ...later }, speaker.cname(source.ssrc));
    room.run(7000);
    const report = listener.got('sr').at(-1);
    const onset = listener.rtp[0].timestamp + listener.heard().findIndex((x) => Math.abs(x) > 0.25);
    const wall = ({ seconds, fraction }) => 1000 * (seconds + fraction / 2 ** 32);
    const made = wall(report.ntp) + ((onset - report.timestamp) | 0) / 8 - wall(toNtp(start));
    // The resamplers' delay is not taken off.
    expect(made - 1000).toSatisfy((error) => error >= 0 && error < 7);
    expect(report.octets).toBe(160 * report.packets);
  });

  it('runs an ECN loop on each side, and passes no feedback upstream', () => {
    const room = new SimRoom({ mode });
    const attributes = [...ECN, 'rtcp-fb:* nack'];
    const [speaker, listener] = ['opus', 'pcmu'].map((name) => caller(room, name, name, { attributes }));
    listener.report(77);
    const source = speaker.hum(400, { ecn: (count) => (count === 20 ? 3 : 1), count: 50 });
    room.run(1100);
    const { ssrc: media, sequence } = listener.rtp.at(-1);
    const counters = { ect0: listener.rtp.length - 9, ect1: 0, ce: 7, notEct: 0, lost: 2, duplicates: 0 };
    listener.report(
      77,
      [{ media, highestSequence: sequence, lost: 2 }],
      { type: 'ecn', ssrc: 77, media, highestSequence: sequence, counters },
      { type: 'xr', ssrc: 77, blocks: [{ type: 'ecn-summary', entries: [{ media, counters }] }] },
      { type: 'nack', ssrc: 77, media, sequences: [sequence] },
    );
    const marks = () => new Set(listener.rtp.splice(0).map(({ ecn }) => ecn));
    expect(marks()).toEqual(new Set([2]));
    room.run(6000);
    // Only an SFU can answer congestion.
    expect(marks()).toEqual(new Set([mode === 'sfu' ? 2 : 0]));
    expect(speaker.got('nack')).toEqual([]);
    const summaries = speaker
      .got('xr')
      .flatMap(({ ssrc, blocks }) =>
        blocks.flatMap(({ entries }) => entries.map((entry) => ({ ssrc, ...entry }))),
      );
    const reports = [...speaker.got('ecn'), ...summaries];
    expect(Math.max(...reports.map(({ counters }) => counters.ce))).toBe(1);
    if (mode === 'sfu') return;
    // A translator answers for the receiver (draft-ietf-avt-ecn-for-rtp §6.2).
    expect(speaker.got('ecn').findLast(({ ssrc }) => ssrc === 77)).toMatchObject({
      media: source.ssrc,
      counters: { ce: 1 },
    });
    expect(summaries.findLast(({ ssrc }) => ssrc === 77).counters).toMatchObject({
      ect1: 49,
      ce: 1,
      lost: 0,
    });
    expect(speaker.got('rr').findLast(({ ssrc }) => ssrc === 77).blocks).toMatchObject([
      { media: source.ssrc, highestSequence: 1049, lost: 0 },
    ]);
  });

  it('says so where it has no codec for the job', () => {
    const room = new SimRoom({ mode });
    const listener = caller(room, 'listener', 'opus');
    room
      .join('odd', line('audio PORT RTP/AVP 97', 'rtcp-mux', 'rtpmap:97 L16/4000'))
      .stream({ payloadType: 97 });
    room.run(100);
    expect(listener.stats().unrouted).toMatchObject([{ codec: 'l16', reason: 'no-common-codec' }]);
  });
});

it('an SR that comes before the first packet reaches each leg with timestamps that fit its own', () => {
  const room = new SimRoom();
  const [speaker, same, other] = ['opus', 'opus', 'pcmu'].map((name, i) => caller(room, `leg${i}`, name));
  const counts = { packets: 0, octets: 0, blocks: [] };
  const ntp = toNtp(room.network.now + 20);
  speaker.sendRtcp({ type: 'sr', ssrc: 9, ntp, timestamp: 1e9, ...counts }, speaker.cname(9));
  speaker.hum(400, { ssrc: 9, timestamp: 1e9 });
  room.run(500);
  expect(same.got('sr')).toMatchObject([{ timestamp: 1e9 }]);
  expect(other.got('sr')).toHaveLength(1);
  expect(Math.abs((other.got('sr')[0].timestamp - other.rtp[0].timestamp) | 0)).toBeLessThan(800);
});
