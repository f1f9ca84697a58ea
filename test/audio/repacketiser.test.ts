import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Repacketiser } from '../../src/audio/repacketising/repacketiser.ts';
import { CE, ECT0, ECT1, NOT_ECT } from '../../src/wire/datagram.ts';
import { RtpPacket } from '../../src/wire/rtp.ts';
import { TestTimeline } from '../support/timeline.ts';
import { ffmpeg, readOgg, writeOgg } from './ffmpeg.ts';
import { audioPacket, DTMF, NOISE, OPUS, PCMU, payloadOf } from './packets.ts';

function rig(ptime) {
  const timeline = new TestTimeline(0);
  const out = [];
  const repacketiser = new Repacketiser(timeline, ptime, {
    emit(packet, first, last) {
      const reread = new RtpPacket();
      reread.read(packet);
      expect({ ...reread, memory: 0 }).toEqual({ ...packet, memory: 0 });
      const { timestamp, marker, ecn, payloadType } = packet;
      const extension = [...packet.memory.bytes.subarray(packet.extensionStart, packet.payloadStart)];
      const csrcs = Array.from({ length: packet.csrcCount }, (_, index) => packet.csrc(index));
      const payload = payloadOf(packet);
      out.push({ first, last, timestamp, marker, ecn, payloadType, extension, csrcs, payload });
    },
    skip: (first, originals, outputs) => out.push({ first, originals, outputs }),
  });
  const push = (sequence, { format = PCMU, size = 160, ...fields } = {}) => {
    const payload = Buffer.alloc(size, sequence);
    const packet = audioPacket({ sequence, timestamp: sequence * size, payload, ...fields });
    const taken = repacketiser.push(packet, sequence, format);
    packet.memory.bytes.fill(0xee);
    return taken;
  };
  const spans = () =>
    out.map((o) => (o.payload ? `${o.first}-${o.last}:${o.payload.length}` : `skip ${o.first}`));
  return { timeline, out, repacketiser, push, spans };
}

describe('sample codecs', () => {
  it('turns 20 ms into 30 ms', () => {
    const { push, spans, out } = rig(30);
    for (let n = 0; n < 6; n++) push(n);
    expect(spans()).toEqual(['0-1:240', '1-2:240', '3-4:240', '4-5:240']);
    expect(out.map((o) => o.timestamp)).toEqual([0, 240, 480, 720]);
  });

  it('repeats neither marker nor extensions on later pieces, but keeps CSRCs and the ECN mark', () => {
    const { push, out } = rig(10);
    push(0, { marker: true, ecn: CE, csrcs: [9], extension: [0x10, 5, 0, 0] });
    expect(out).toMatchObject([
      { marker: true, ecn: CE, csrcs: [9], extension: [0x10, 5, 0, 0] },
      { marker: false, ecn: CE, csrcs: [9], extension: [] },
    ]);
  });

  it.each([
    [ECT0, CE, CE],
    [CE, ECT0, CE],
    [NOT_ECT, ECT1, ECT1],
    [ECT0, NOT_ECT, ECT0],
    [NOT_ECT, NOT_ECT, NOT_ECT],
  ])('merges ECN %i and %i into %i', (a, b, ecn) => {
    const { push, out } = rig(40);
    push(0, { ecn: a });
    push(1, { ecn: b });
    expect(out).toMatchObject([{ ecn }]);
  });

  it.each([
    ['a silence gap', { timestamp: 8000 }],
    ['a marker', { marker: true }],
    ['another payload type', { payloadType: 8 }],
    ['DTMF', { format: DTMF }],
    ['comfort noise', { format: NOISE }],
  ])('does not merge across %s', (_, fields) => {
    const { push, spans, repacketiser } = rig(40);
    push(0);
    push(1, fields);
    repacketiser.flush();
    expect(spans()).toEqual(['0-0:160', '1-1:160']);
  });

  it('merges the packets of a sender that marks every one', () => {
    const { push, spans } = rig(40);
    for (const n of [0, 1, 2, 3]) push(n, { marker: true });
    expect(spans()).toEqual(['0-1:320', '2-3:320']);
  });

  it('keeps a loss visible, scaled to the new packet rate', () => {
    const { push, out, spans } = rig(40);
    for (const n of [0, 5, 6]) push(n);
    expect(spans()).toEqual(['0-0:160', 'skip 1', '5-6:320']);
    expect(out[1]).toEqual({ first: 1, originals: 4, outputs: 2 });
    expect(push(3)).toBe(false);
  });

  it('does not turn swapped packets into a loss, nor pass duplicates', () => {
    const { push, spans } = rig(40);
    expect([0, 2, 2, 1, 1, 3].map((n) => push(n))).toEqual([true, true, false, true, false, true]);
    expect(spans()).toEqual(['0-1:320', '2-3:320']);
  });

  it('holds nothing for ever', () => {
    const { push, spans, timeline } = rig(60);
    push(0);
    timeline.advance(44);
    expect(spans()).toEqual([]);
    timeline.advance(45);
    push(2);
    timeline.advance(70);
    timeline.advance(115);
    expect(spans()).toEqual(['0-0:160', 'skip 1', '2-2:160']);
    expect(timeline.next).toBe(Number.POSITIVE_INFINITY);
  });

  it('reports no loss after a reset', () => {
    const { push, spans, repacketiser } = rig(40);
    push(0);
    push(2);
    repacketiser.reset();
    push(900);
    push(901);
    expect(spans()).toEqual(['900-901:320']);
  });

  it('delivers every sample that it accepts once, in order, at its own timestamp', () => {
    const formats = fc.constantFrom(
      [PCMU, 1],
      [{ codec: 'g722', clockRate: 8000, channels: 1 }, 1],
      [{ codec: 'l16', clockRate: 44100, channels: 2 }, 4],
    );
    const step = fc.record({
      ticks: fc.integer({ min: 1, max: 480 }),
      gap: fc.constantFrom(0, 0, 0, 77),
      delay: fc.constantFrom(0, 0, 0, 1.5, 2.5, 1000),
      wait: fc.nat(60),
    });
    const ptimes = fc.integer({ min: 5, max: 200 });
    fc.assert(
      fc.property(formats, ptimes, fc.array(step, { maxLength: 20 }), ([format, width], ptime, steps) => {
        const { push, out, timeline, repacketiser } = rig(ptime);
        let clock = 2 ** 32 - 1000;
        const inputs = steps.map((s, n) => {
          const timestamp = (clock + s.gap) >>> 0;
          clock += s.gap + s.ticks;
          const payload = Buffer.from(Array.from({ length: s.ticks * width }, (_, i) => i * 7 + n));
          return { ...s, n, timestamp, payload };
        });
        for (const input of inputs.toSorted((a, b) => a.n + a.delay - b.n - b.delay)) {
          timeline.advance(timeline.now + input.wait);
          input.taken = push(input.n, { format, timestamp: input.timestamp, payload: input.payload });
        }
        repacketiser.flush();

        const samples = (packets) =>
          packets.flatMap((p) => [...p.payload].map((v, i) => `${(p.timestamp + i / width) >>> 0}:${v}`));
        const sent = out.filter((o) => o.payload);
        expect(samples(sent).join()).toBe(samples(inputs.filter((input) => input.taken)).join());
        const limit = Math.min(1200, (width * ptime * format.clockRate) / 1000);
        for (const { payload } of sent) expect(payload.length).toBeLessThanOrEqual(limit);
        let next = out[0]?.first;
        for (const o of out) {
          expect(o.payload ? [next - 1, next] : [next]).toContain(o.first);
          next = o.payload ? o.last + 1 : o.first + o.originals;
        }
      }),
      { numRuns: 60, seed: 1 },
    );
  });
});

describe('Opus', () => {
  const CELT_20 = 31 << 3;
  const durationOf = (payload) => Repacketiser.duration(audioPacket({ payload }), OPUS);

  function repacketise(payloads, ptime) {
    const { push, out, repacketiser } = rig(ptime);
    let timestamp = 0;
    for (const [n, payload] of payloads.entries()) {
      push(n, { format: OPUS, payload, timestamp });
      timestamp += 48 * durationOf(payload) || 0;
    }
    repacketiser.flush();
    return out.map((o) => [...o.payload]);
  }

  it('splits padded packets, constant and variable', () => {
    const padding = Array(255).fill(0);
    const packets = [
      [CELT_20 | 3, 0x42, 255, 1, 7, 8, ...padding],
      [CELT_20 | 3, 0xc3, 1, 0, 2, 4, 5, 6, 0],
    ];
    const frames = [[7], [8], [], [4, 5], [6]];
    expect(repacketise(packets, 20)).toEqual(frames.map((frame) => [CELT_20, ...frame]));
  });

  it('merges neither configurations nor channel counts, and cannot split a frame', () => {
    const packets = [CELT_20, CELT_20 | 4, 15 << 3, 3 << 3].map((toc) => [toc, 1, 2]);
    expect(repacketise(packets, 40)).toEqual(packets);
  });

  it('stops at 120 ms and at 1200 bytes', () => {
    expect(repacketise(Array(12).fill([CELT_20, 1]), 200).map(durationOf)).toEqual([120, 120]);
    const big = [CELT_20, ...Array(500).fill(1)];
    expect(repacketise(Array(4).fill(big), 120).map((p) => p.length)).toEqual([1001, 1001]);
  });

  it.each([
    ['R1', []],
    ['R2', [CELT_20, ...Array(1276).fill(0)]],
    ['R3', [CELT_20 | 1, 1]],
    ['R4', [CELT_20 | 2, 2, 1]],
    ['R4', [CELT_20 | 2, 252]],
    ['R5', [CELT_20 | 3, 0]],
    ['R5', [CELT_20 | 3, 7]],
    ['R6', [CELT_20 | 3, 2, 1]],
    ['R6', [CELT_20 | 3, 0x41, 255]],
    ['R7', [CELT_20 | 3, 0x83, 1, 1, 1]],
  ])('passes a packet that breaks %s intact', (_, payload) => {
    expect(durationOf(payload)).toBeNaN();
    const packets = [[CELT_20, 1], payload, [CELT_20, 2]];
    expect(repacketise(packets, 60)).toEqual(packets);
  });

  it('keeps the duration of arbitrary payloads', () => {
    const total = (payloads) => payloads.reduce((sum, p) => sum + (durationOf(p) || 0), 0);
    const payloads = fc.array(fc.uint8Array({ maxLength: 1500, size: 'large' }));
    fc.assert(
      fc.property(payloads, fc.integer({ min: 1, max: 200 }), (input, ptime) => {
        expect(total(repacketise(input, ptime))).toBe(total(input));
      }),
      { seed: 1 },
    );
  });

  it.each([
    ['-b:a 12k -application voip -frame_duration 20', [60, 40, 20]],
    ['-b:a 160k -ac 2 -frame_duration 20', [40, 120, 20]],
    ['-b:a 64k -vbr off -frame_duration 2.5', [5, 30, 10]],
  ])('gives libopus the same samples: %s', { timeout: 60_000 }, (options, ptimes) => {
    const encoded = ffmpeg(`-f lavfi -i anoisesrc=d=0.7:c=pink:seed=1 -c:a libopus ${options} -f ogg -`);
    const [head, tags, ...original] = readOgg(encoded);
    const decode = (payloads) => {
      let granule = 0;
      const pages = payloads.map((payload) => {
        granule += 48 * durationOf(payload);
        return { payload: Buffer.from(payload), granule };
      });
      const headers = [head, tags].map((payload) => ({ payload, granule: 0 }));
      return ffmpeg('-c:a libopus -f ogg -i - -f s16le -', writeOgg([...headers, ...pages]));
    };
    const expected = decode(original);
    expect(expected.length).toBeGreaterThan(60_000);
    let payloads = original;
    for (const ptime of ptimes) {
      const before = payloads.length;
      payloads = repacketise(payloads, ptime);
      expect(payloads.length).not.toBe(before);
      expect(decode(payloads).equals(expected)).toBe(true);
    }
  });
});
