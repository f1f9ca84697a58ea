import { describe, expect, it } from 'vitest';
import { cnameOf } from '../../../src/wire/rtcp/sdes.ts';
import { ECN, SimRoom } from '../../support/sim-room.ts';
import { CODECS, caller, steps } from './rig.ts';

const mixer = () => new SimRoom({ mode: 'mixer' });

describe("a mixer's RTP and RTCP", () => {
  it('names contributors, with their levels and SDES, under its own SSRC', () => {
    const room = mixer();
    const attributes = ['extmap:7 urn:ietf:params:rtp-hdrext:csrc-audio-level'];
    const [a, b, listener] = ['a', 'b', 'listener'].map((id) => caller(room, id, 'pcmu', { attributes }));
    a.hum(400, { ssrc: 0xaaaa_aaaa, amplitude: 0.1 * Math.SQRT2 });
    room.run(5);
    b.hum(700, { ssrc: 11, amplitude: 0.01 * Math.SQRT2 });
    a.report(0xaaaa_aaaa);
    room.run(8000);
    const last = listener.rtp.at(-1);
    expect(last).toMatchObject({ csrcs: [0xaaaa_aaaa, 11], extensions: { 7: Buffer.of(20, 40) } });
    expect(a.rtp.at(-1)).toMatchObject({ csrcs: [11], extensions: { 7: Buffer.of(40) } });
    const names = new Map(
      listener.got('sdes').flatMap(({ chunks }) => chunks.map((c) => [c.ssrc, cnameOf(c)])),
    );
    expect(names.get(0xaaaa_aaaa)).toBe('a');
    expect(names.get(11)).toMatch(/-peer$/);
    const report = listener.got('sr').at(-1);
    const nearest = listener.rtp.findLast(({ time }) => time <= report.time);
    expect(report.ssrc).toBe(last.ssrc);
    // A packet leaves when its 20 ms are over.
    expect(((report.timestamp - nearest.timestamp) | 0) / 8).toBeCloseTo(report.time - nearest.time + 20, 0);
  });

  it("never lists a leg's own SSRC, or one SSRC twice, however senders collide", () => {
    const room = mixer();
    const legs = ['a', 'b', 'c'].map((id) => caller(room, id, 'pcmu'));
    for (const leg of legs) leg.hum(400, { ssrc: 1 });
    room.run(500);
    for (const leg of legs) expect(new Set([1, ...leg.rtp.at(-1).csrcs]).size).toBe(3);
  });

  it('moves aside for an endpoint that takes its SSRC', () => {
    const room = mixer();
    const leg = caller(room, 'a', 'pcmu');
    room.run(100);
    const { ssrc } = leg.rtp[0];
    leg.report(ssrc);
    room.run(100);
    expect(leg.rtp.at(-1).ssrc).not.toBe(ssrc);
    expect(leg.got('bye')).toEqual([]);
  });

  it("reports its jitter buffer's discards", () => {
    const room = mixer();
    const leg = caller(room, 'a', 'pcmu', { attributes: ['rtcp-xr:pkt-discard-count'] });
    const source = leg.hum(400);
    const payload = Buffer.alloc(160);
    room.run(500);
    const skipped = { ...source, payload };
    source.sequence++;
    source.timestamp += 160;
    room.run(500);
    for (let copies = 0; copies < 3; copies++) leg.sendRtp(skipped);
    room.run(8000);
    const { blocks } = leg.got('xr').at(-1);
    expect(blocks[0]).toMatchObject({ type: 'measurement', media: source.ssrc, firstSequence: 1000 });
    expect(Object.fromEntries(blocks.slice(1).map(({ cause, count }) => [cause, count]))).toEqual({
      duplicate: 2,
      early: 0,
      late: 1,
    });
  });

  it('ends ECN and reports on each side', () => {
    const room = mixer();
    const [speaker, listener] = ['speaker', 'listener'].map((id) =>
      caller(room, id, 'pcmu', { attributes: ECN }),
    );
    const source = speaker.hum(400, { ecn: (count) => (count === 20 ? 3 : 2) });
    room.run(1000);
    const { ssrc: media, sequence } = listener.rtp.at(-1);
    const counters = { ect0: listener.rtp.length - 7, ect1: 0, ce: 7, notEct: 0, lost: 0, duplicates: 0 };
    listener.report(77, [{ media, highestSequence: sequence }], {
      type: 'ecn',
      ssrc: 77,
      media,
      highestSequence: sequence,
      counters,
    });
    room.run(3000);
    expect(new Set(listener.rtp.map(({ ecn }) => ecn))).toEqual(new Set([2]));
    expect(speaker.got('ecn').at(-1)).toMatchObject({
      ssrc: speaker.stats().sessions[0].ssrc,
      media: source.ssrc,
      counters: { ce: 1 },
    });
    expect(speaker.rtcp.flatMap(({ packets }) => packets).filter(({ ssrc }) => ssrc === 77)).toEqual([]);
  });

  it('adds FEC to Opus once a listener that takes it reports loss', () => {
    const room = mixer();
    const listener = caller(room, 'listener', 'opus', { attributes: ['fmtp:111 useinbandfec=1'] });
    caller(room, 'speaker', 'pcmu').hum(400);
    // Only SILK has FEC, and configurations from 16 on are without it (RFC 6716 §3.1).
    const hasSilk = () => listener.rtp.at(-1).payload[0] >> 3 < 16;
    room.run(500);
    expect(hasSilk()).toBe(false);
    listener.report(77, [{ media: listener.rtp[0].ssrc, fractionLost: 26 }]);
    room.run(500);
    expect(hasSilk()).toBe(true);
  });

  it('pauses one leg with a gap in time and none in the numbering', () => {
    const room = mixer();
    const [leg, other] = ['a', 'b'].map((id) => caller(room, id, 'pcmu'));
    for (const paused of [true, false]) {
      room.run(200);
      room.rooms.setRoutePaused('room', 'a', leg.rtp[0].ssrc, paused);
    }
    room.run(200);
    expect(other.rtp.length - leg.rtp.length).toBe(10);
    expect(new Set(steps(leg.rtp, 'sequence'))).toEqual(new Set([1]));
    expect(new Set(steps(leg.rtp, 'timestamp'))).toEqual(new Set([160, 11 * 160]));
  });

  it('keeps its SSRC and its time through a new ptime, and changes SSRC with the clock rate', () => {
    const room = mixer();
    const leg = caller(room, 'a', 'pcmu');
    room.run(210);
    leg.renegotiate(CODECS.pcmu.line('ptime:30'));
    room.run(200);
    expect(new Set(leg.rtp.map(({ ssrc }) => ssrc)).size).toBe(1);
    expect(Math.min(...steps(leg.rtp, 'timestamp'))).toBe(160);
    expect(Math.max(...steps(leg.rtp, 'timestamp'))).toBeLessThan(480);
    leg.renegotiate(CODECS.opus.line());
    room.run(200);
    expect(leg.got('bye').flatMap(({ ssrcs }) => ssrcs)).toEqual([leg.rtp[0].ssrc]);
    expect(leg.rtp.at(-1).payloadType).toBe(111);
    expect(room.metric('weir_audio_encoders')).toBe(1);
  });
});
