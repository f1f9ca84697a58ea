import { describe, expect, it } from 'vitest';
import { tmmbrPacket } from '../support/pause-endpoints.ts';
import { line, SimRoom } from '../support/sim-room.ts';

const media = (kind, name, ...more) =>
  line(`${kind} PORT RTP/AVPF 96`, 'rtcp-mux', `rtpmap:96 ${name}`, ...more);
const audio = (...more) => media('audio', 'opus/48000/2', ...more);
const video = (...more) => media('video', 'VP8/90000', ...more);
const prefixed = (audioPrefix, videoPrefix) => [
  'a=group:BUNDLE a v',
  audio('mid:a', `ssrc-prefix: non-relay ${audioPrefix}`),
  video('mid:v', `ssrc-prefix: non-relay ${videoPrefix}`),
];
const prefixes = (client, side) => client.stats().sessions.map(({ subsession }) => Number(subsession[side]));

function room3() {
  const room = new SimRoom();
  const alice = room.join('alice', prefixed('0x111111', '0x222222'));
  // Bob's direction bits are the opposite of Alice's.
  const bob = room.join('bob', prefixed('0x911112', '0xa22223'));
  const feedback = ['ccm tmmbr', 'nack', 'goog-remb'].map((token) => `rtcp-fb:96 ${token}`);
  return { room, alice, bob, plain: room.join('plain', audio(...feedback)) };
}

describe('subsessions', () => {
  it('are told apart by prefix alone, and leave with the direction bit and DSCP of their leg and kind', () => {
    const { room, alice, bob } = room3();
    expect(prefixes(bob, 'remotePrefix')).toEqual([0x91_1112, 0xa2_2223]);
    alice.sendRtp({ ssrc: 0x1111_1101, payloadType: 96 });
    alice.sendRtp({ ssrc: 0x2222_2201, payloadType: 96 });
    bob.sendRtp({ ssrc: 0x9111_1207, payloadType: 96 });
    room.run();
    expect(bob.rtp).toMatchObject([
      { ssrc: 0x1111_1101, tos: 46 << 2 },
      { ssrc: 0x2222_2201, tos: 34 << 2 },
    ]);
    expect(alice.rtp).toMatchObject([{ ssrc: 0x9111_1207 }]);

    const carol = room.join('carol', prefixed('0x111113', '0x222224'));
    alice.sendRtp({ ssrc: 0x2222_2201, payloadType: 96, sequence: 1 });
    room.run();
    expect(carol.rtp).toMatchObject([{ ssrc: 0xa222_2201 }]);
  });

  it('drop and count an SSRC outside the prefix, in RTP and in any part of a compound', () => {
    const { room, alice, bob } = room3();
    alice.sendRtp({ ssrc: 0x1111_1201, payloadType: 96 });
    alice.report(0x9111_1101);
    alice.report(0x1111_1101, [], { type: 'rr', ssrc: 0x2222_2201, blocks: [] });
    room.run(100);
    expect(bob.rtp).toEqual([]);
    expect(alice.stats().drops).toEqual({ 'outside-prefix': 3 });
    expect(bob.got('rr').map(({ ssrc }) => ssrc)).toContain(0x1111_1101);
  });

  it('never share a datagram', () => {
    const { room, alice, bob } = room3();
    room.network.every(300, () => {
      alice.report(0x1111_1101);
      alice.report(0x2222_2201);
    });
    room.run(5000);
    const ids = bob.rtcp.map(({ packets }) =>
      [...new Set(packets.flatMap(({ ssrc }) => (ssrc ? [ssrc >>> 24] : [])))].join(),
    );
    expect(new Set(ids)).toEqual(new Set([String(0x11), String(0x22)]));
  });

  it('map a leg without them both ways, in RTP, CSRCs and RTCP', () => {
    const { room, alice, plain } = room3();
    plain.sendRtp({ ssrc: 7, payloadType: 96, csrcs: [8] });
    room.run();
    const [{ ssrc, csrcs }] = alice.rtp;
    expect([ssrc >>> 8, csrcs[0] >>> 8]).toEqual([0x91_1111, 0x91_1111]);
    expect(room.eventsOf('ssrc.mapped')).toContainEqual(
      expect.objectContaining({ leg: 'alice', ssrc, source: { leg: 'plain', ssrc: 7 } }),
    );

    const own = 0x1111_1101;
    alice.sendRtp({ ssrc: own, payloadType: 96, csrcs: [ssrc] });
    const feedback = [
      { type: 'nack', ssrc: own, media: ssrc, sequences: [0] },
      { type: 'fir', ssrc: own, entries: [{ media: ssrc, serial: 4 }] },
      { type: 'tmmbr', ssrc: own, entries: [{ ssrc, bitrate: 64_000, overhead: 40 }] },
      { type: 'remb', ssrc: own, bitrate: 64_000, streams: [ssrc] },
    ];
    alice.report(own, [{ media: ssrc }], ...feedback);
    room.run(100);
    expect(plain.rtp).toMatchObject([{ ssrc: own, csrcs: [7] }]);
    expect(['nack', 'fir', 'tmmbr', 'remb'].flatMap((type) => plain.got(type))).toMatchObject([
      { media: 7 },
      { entries: [{ media: 7, serial: 4 }] },
      { entries: [{ ssrc: 7 }] },
      { streams: [7] },
    ]);
    expect(plain.got('rr').findLast((rr) => rr.ssrc === own).blocks).toMatchObject([{ media: 7 }]);

    alice.clear();
    const sdes = { type: 'sdes', chunks: [7, 8].flatMap((each) => plain.cname(each).chunks) };
    const app = { type: 'app', ssrc: 7, subtype: 0, name: 'test', data: Buffer.alloc(0) };
    plain.sendRtcp({ type: 'rr', ssrc: 7, blocks: [] }, sdes, app, { type: 'bye', ssrcs: [7] });
    room.run(100);
    expect(alice.got('sdes').flatMap(({ chunks }) => chunks.map((chunk) => chunk.ssrc))).toEqual(
      expect.arrayContaining([ssrc, csrcs[0]]),
    );
    expect([alice.got('app'), alice.got('bye')]).toMatchObject([[{ ssrc }], [{ ssrcs: [ssrc] }]]);
  });

  it('give a mapped stream a new SSRC, after a BYE, when its clock rate changes', () => {
    const both = (...more) => line('audio PORT RTP/AVP 0 96', 'rtcp-mux', 'rtpmap:96 L16/16000', ...more);
    const room = new SimRoom();
    const [alice, kept] = [room.join('alice', both()), room.join('kept', both())];
    const mapped = room.join('mapped', [
      'a=group:BUNDLE a',
      both('mid:a', 'ssrc-prefix: non-relay 0x111111'),
    ]);
    for (const [sequence, payloadType] of [0, 96, 0].entries()) alice.sendRtp({ sequence, payloadType });
    room.run(100);
    const ssrcs = mapped.rtp.map(({ ssrc }) => ssrc);
    expect(new Set(ssrcs).size).toBe(3);
    expect(mapped.got('bye').flatMap((bye) => bye.ssrcs)).toEqual(ssrcs.slice(0, 2));
    expect(kept.rtp.map(({ ssrc }) => ssrc)).toEqual([1, 1, 1]);
  });

  it('say so when a prefix has no SSRC left to map to', () => {
    const room = new SimRoom({ settings: { maxSsrcsPerLeg: 300 } });
    const [alice, plain] = [
      room.join('alice', prefixed('0x111111', '0x222222')),
      room.join('plain', audio()),
    ];
    for (let ssrc = 1; ssrc <= 256; ssrc++) plain.sendRtp({ ssrc, payloadType: 96 });
    room.run();
    expect(new Set(alice.rtp.map(({ ssrc }) => ssrc)).size).toBe(255);
    expect(alice.stats().unrouted).toMatchObject([{ source: { ssrc: 256 }, reason: 'no-free-ssrc' }]);
  });

  it('pass on the feedback of more receivers than a prefix has SSRCs for', () => {
    const room = new SimRoom();
    const feedback = ['nack', 'nack pli', 'ccm fir', 'ccm tmmbr'].map((token) => `rtcp-fb:96 ${token}`);
    const alice = room.join('alice', video(...feedback, 'ssrc-prefix: non-relay 0x111111'));
    const viewers = [...Array(230).keys()].map((n) => room.join(`v${n}`, video('recvonly', ...feedback)));
    const media = 0x1111_1101;
    alice.sendRtp({ ssrc: media, payloadType: 96, sequence: 5 });
    room.run(1000);
    for (const [n, viewer] of viewers.entries()) viewer.report(1000 + n, [{ media, highestSequence: 5 }]);
    room.run(1000);
    alice.clear();

    const ssrc = 1229;
    viewers[229].report(
      ssrc,
      [],
      { type: 'nack', ssrc, media, sequences: [5] },
      { type: 'pli', ssrc, media },
    );
    room.run(100);
    const own = alice.stats().sessions[0].ssrc;
    expect([alice.got('nack'), alice.got('pli')]).toMatchObject([
      [{ ssrc: own, sequences: [5] }],
      [{ ssrc: own }],
    ]);

    // A limit belongs to the SSRC that set it, so two receivers cannot share one.
    for (const [n, viewer] of viewers.entries())
      viewer.report(1000 + n, [], tmmbrPacket(1000 + n, media, 64_000));
    room.run(100);
    expect(new Set(alice.got('tmmbr').map((limit) => limit.ssrc)).size).toBe(224);
    expect(room.metric('weir_dropped_packets_total', 'feedback-no-free-ssrc')).toBe(6);
  });
});
