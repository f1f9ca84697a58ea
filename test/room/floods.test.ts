import { describe, expect, test } from 'vitest';
import { hex } from '../support/packets.ts';
import { pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, readVp8, steps } from '../support/sim-video.ts';

const PAUSE = 'rtcp-fb:* ccm pause nowait';
const both = () => ['a=group:BUNDLE a v', pcmu('mid:a'), vp8('mid:v', PAUSE)];
const payload = Buffer.alloc(160, 0xff);

/** Alice talks and shows video to Bob, and to Mallory, who floods. */
function call(mode, settings = {}) {
  const room = new SimRoom({ mode, settings });
  const [alice, bob, mallory] = ['alice', 'bob', 'mallory'].map((id) => room.join(id, both()));
  alice.stream({ ssrc: 1 });
  const video = camera(alice, { ssrc: 2 });
  room.run(1000);
  const seen = mallory.rtp.findLast(({ payloadType }) => payloadType === 96);
  const heard = bob.rtp.findLast(({ payloadType }) => payloadType === 0).ssrc;
  const shown = bob.rtp.findLast(({ payloadType }) => payloadType === 96).ssrc;
  for (const client of [alice, bob, mallory]) client.clear();

  /** Does `action` every millisecond for 4 s, and checks that Bob missed nothing of Alice. */
  function flood(action) {
    const stop = room.network.every(1, action);
    room.run(4000);
    stop();
    const sequences = (ssrc) => [
      ...new Set(bob.rtp.filter((packet) => packet.ssrc === ssrc).map(({ sequence }) => sequence)),
    ];
    expect([sequences(heard).length, steps(sequences(heard))]).toEqual([200, [1]]);
    expect(
      new Set(bob.rtp.filter(({ ssrc }) => ssrc === shown).map((p) => readVp8(p).frame)).size,
    ).toBeGreaterThanOrEqual(100);
    expect([alice.stats().drops, bob.stats().drops]).toEqual([{}, {}]);
    return mallory.stats().drops;
  }
  return { room, alice, bob, mallory, video, media: seen.ssrc, flood };
}

describe.each(['translator', 'sfu', 'mixer'])('%s', (mode) => {
  test('a flood of RTP is cut to the packet rate', () => {
    const { mallory, flood } = call(mode, { maxPacketRate: 1000 });
    const drops = flood((count) =>
      mallory.sendRtp({ ssrc: 9, sequence: count, timestamp: 160 * count, payload }),
    );
    // 250 audio packets at once, and 250 in each second after.
    expect(4000 - drops['packet-rate-limit']).toBeCloseTo(1250, -1);
  });

  test('a flood of RTCP is cut before it is parsed', () => {
    const { mallory, flood } = call(mode, { maxPacketRate: 2000 });
    const drops = flood(() => mallory.report(9));
    expect(4000 - drops['rtcp-rate-limit']).toBeCloseTo(500, -1);
  });

  test('BYE does not let a leg start streams without end', () => {
    const { room, mallory, flood } = call(mode);
    const drops = flood((count) => {
      if (count % 2) mallory.report(99 + count, [], { type: 'bye', ssrcs: [99 + count] });
      else mallory.sendRtp({ ssrc: 100 + count, payload });
    });
    expect(drops['ssrc-rate-limit']).toBeGreaterThan(1500);
    expect(room.eventsOf('stream.started').filter(({ leg }) => leg === 'mallory')).toHaveLength(256);
  });

  test('a flood of key-frame requests costs the sender a few a second', () => {
    const { mallory, video, media, flood } = call(mode);
    const before = video.keyFrames;
    flood((count) => count % 2 || mallory.report(9, [], { type: 'pli', ssrc: 9, media }));
    expect(video.keyFrames - before).toBeGreaterThanOrEqual(6);
    expect(video.keyFrames - before).toBeLessThanOrEqual(13);
  });

  test('a flood of NACKs does not multiply what is sent', () => {
    const { room, bob, mallory, media, flood } = call(mode);
    room.run(400);
    const sequences = mallory.rtp.filter(({ ssrc }) => ssrc === media).map(({ sequence }) => sequence);
    bob.clear();
    flood((count) => count % 2 || mallory.report(9, [], { type: 'nack', ssrc: 9, media, sequences }));
    // 40,000 were asked for. Media is 400 packets, and the first credit the rest.
    for (const { rtp } of [bob, mallory]) expect(rtp.length).toBeLessThan(1000);
  });

  test('a flood of pauses neither stops the sender nor has it send only key frames', () => {
    const { mallory, video, media, flood } = call(mode);
    const drops = flood((count) => {
      const entry = `${count % 4 ? '1' : '0'}000${(count >> 2).toString(16).padStart(4, '0')}`;
      const fci = hex(media.toString(16).padStart(8, '0') + entry);
      if (count % 2 === 0) mallory.report(9, [], { type: 'pause-resume', ssrc: 9, fci });
    });
    expect(drops['pause-rate-limit']).toBeGreaterThan(1800);
    expect(video.keyFrames).toBeLessThanOrEqual(11);
  });
});

test('4K simulcast with its key frames is far from the default limit', () => {
  const room = new SimRoom();
  const alice = room.join('alice', vp8());
  let sequence = 0;
  // 6,000 packets a second are 58 Mbit/s, and a key frame of 2,000 is 2.4 MB.
  room.network.every(40, (frame) => {
    for (let left = frame % 25 ? 240 : 2000; left > 0; left--)
      alice.sendRtp({ payloadType: 96, sequence: sequence++ });
  });
  room.run(5000);
  expect(alice.stats().drops).toEqual({});
});

test("an hour of changing SSRC takes few of those that a receiver's key can have", () => {
  const room = new SimRoom();
  const [alice, bob] = [room.join('alice', pcmu()), room.join('bob', pcmu())];
  room.network.every(500, (count) => alice.sendRtp({ ssrc: 100 + count, payload }));
  room.run(3_600_000);
  expect(new Set(bob.rtp.map(({ ssrc }) => ssrc)).size).toBeCloseTo(256 + 360, -1);
  expect(alice.stats().drops['ssrc-rate-limit']).toBeGreaterThan(6000);
});
