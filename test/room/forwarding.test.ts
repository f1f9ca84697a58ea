import { describe, expect, it } from 'vitest';
import { CE, ECT0, ECT1, NOT_ECT } from '../../src/wire/datagram.ts';
import { rtp } from '../support/packets.ts';
import { ECN, line, opus, pcmu, SimRoom, vp8 } from '../support/sim-room.ts';

const LEVEL = 'urn:ietf:params:rtp-hdrext:ssrc-audio-level';
const payload = Buffer.from('media');

function pair(a = pcmu(), b = pcmu(), options = {}) {
  const room = new SimRoom(options);
  return { room, alice: room.join('alice', a), bob: room.join('bob', b) };
}

describe('forwarding', () => {
  it('copies a packet byte for byte to every other leg, and not back', () => {
    const { room, alice, bob } = pair();
    const carol = room.join('carol', pcmu());
    const bytes = rtp({
      ssrc: 0xfedcba98,
      sequence: 7,
      timestamp: 2 ** 32 - 1,
      marker: true,
      csrcs: [5, 6],
      padding: 3,
      payload,
    });
    alice.send(bytes);
    room.run();
    expect([bob, carol, alice].map((client) => client.rtp.map((packet) => packet.bytes))).toEqual([
      [bytes],
      [bytes],
      [],
    ]);
  });

  it('maps payload types and extension ids by meaning, across both extension forms', () => {
    const theirs = line(
      'audio PORT RTP/AVP 100',
      'rtcp-mux',
      'rtpmap:100 OPUS/48000/2',
      `extmap:20 ${LEVEL}`,
    );
    const { room, alice, bob } = pair(opus(`extmap:1 ${LEVEL}`, 'extmap:2 urn:example:other'), theirs);
    alice.sendRtp({ payloadType: 111, extensions: { 1: Buffer.of(9), 2: Buffer.of(1, 2) }, payload });
    bob.sendRtp({ ssrc: 2, payloadType: 100, extensions: { 20: Buffer.of(8) }, payload });
    room.run();
    expect(bob.rtp).toMatchObject([{ payloadType: 100, twoByte: true, payload }]);
    expect(bob.rtp[0].extensions).toEqual({ 20: Buffer.of(9) });
    expect(alice.rtp).toMatchObject([{ payloadType: 111, extensions: { 1: Buffer.of(8) } }]);
  });

  it('sorts a bundle into audio and video, each with its DSCP', () => {
    const room = new SimRoom({ options: { dscp: { video: 10 } } });
    const alice = room.join('alice', ['a=group:BUNDLE a v', pcmu('mid:a'), vp8('mid:v')]);
    const [listener, viewer] = [room.join('listener', pcmu()), room.join('viewer', vp8())];
    alice.sendRtp({ ssrc: 1, payloadType: 0, payload });
    alice.sendRtp({ ssrc: 2, payloadType: 96, payload });
    alice.sendRtp({ ssrc: 1, payloadType: 96, payload });
    room.run();
    expect(listener.rtp).toMatchObject([{ ssrc: 1, tos: 46 << 2 }]);
    expect(viewer.rtp).toMatchObject([{ ssrc: 2, tos: 10 << 2 }]);
    expect(alice.stats().drops).toEqual({ 'unknown-payload-type': 1 });
  });

  it('leaves out DTMF that a leg did not negotiate without making it look lost', () => {
    const withDtmf = line('audio PORT RTP/AVP 0 101', 'rtcp-mux', 'rtpmap:101 telephone-event/8000');
    const { room, alice, bob } = pair(withDtmf);
    for (const [sequence, payloadType] of [0, 101, 101, 0].entries())
      alice.sendRtp({ sequence, payloadType, payload });
    room.run();
    expect(bob.rtp.map(({ sequence }) => sequence)).toEqual([0, 1]);
  });

  it('says so when a leg cannot play a stream', () => {
    const { room, alice, bob } = pair(
      vp8(),
      line('video PORT RTP/AVP 97', 'rtcp-mux', 'rtpmap:97 H264/90000'),
    );
    alice.sendRtp({ payloadType: 96, payload });
    room.run();
    const failure = { source: { leg: 'alice', ssrc: 1 }, codec: 'vp8', reason: 'no-common-codec' };
    expect(bob.stats().unrouted).toMatchObject([failure]);
    expect(room.eventsOf('route.failed')).toMatchObject([{ leg: 'bob', ...failure }]);
  });

  it('follows hold and direction, in both directions, through renegotiation', () => {
    const { room, alice, bob } = pair();
    alice.stream({ ssrc: 1 });
    bob.stream({ ssrc: 2 });
    const flows = (direction) => {
      bob.renegotiate(pcmu(direction));
      room.run(10);
      alice.clear();
      bob.clear();
      room.run(100);
      return { toBob: bob.rtp.length, fromBob: alice.rtp.length };
    };
    expect(flows('sendonly')).toEqual({ toBob: 0, fromBob: 5 });
    expect(flows('recvonly')).toEqual({ toBob: 5, fromBob: 0 });
    expect(flows('inactive')).toEqual({ toBob: 0, fromBob: 0 });
    expect(flows('sendrecv')).toEqual({ toBob: 5, fromBob: 5 });
  });

  it('honours subscriptions, and unmutes with no gap in the numbers', () => {
    const { room, alice, bob } = pair();
    const carol = room.join('carol', pcmu(), { options: { subscribe: ['bob'] } });
    alice.stream();
    room.run(100);
    alice.set({ mute: { audio: true } });
    room.run(1000);
    alice.set({ mute: false });
    room.run(100);
    expect(bob.rtp.map(({ sequence }) => sequence)).toEqual(Array.from({ length: 10 }, (_, n) => 1000 + n));
    expect(carol.rtp).toEqual([]);
  });

  it('counts a malformed packet and carries on', () => {
    const { room, alice, bob } = pair();
    alice.send(rtp({ csrcs: [1, 2] }).subarray(0, 16));
    alice.send(Buffer.from('81c90007000000010000', 'hex'));
    alice.sendRtp({ payload });
    room.run();
    expect(bob.rtp).toHaveLength(1);
    expect(alice.stats().drops).toEqual({ 'malformed-rtp': 1, 'malformed-rtcp': 1 });
    expect(room.metric('weir_dropped_packets_total')).toBe(2);
  });
});

describe('ECN marks', () => {
  const marks = [ECT0, CE, NOT_ECT, ECT1];

  it('are copied only between legs that negotiated them, and never onto RTCP', () => {
    const { room, alice, bob } = pair(pcmu(...ECN), pcmu(...ECN));
    const carol = room.join('carol', pcmu());
    alice.stream({ count: 4, ecn: (n) => marks[n] });
    room.run(100);
    alice.report(1);
    room.run(3000);
    expect(bob.rtp.map(({ ecn }) => ecn)).toEqual(marks);
    expect(carol.rtp.map(({ ecn }) => ecn)).toEqual([0, 0, 0, 0]);
    expect(new Set([...bob.rtcp, ...alice.rtcp].map(({ ecn }) => ecn))).toEqual(new Set([NOT_ECT]));
    expect(alice.stats().streams[0].ecn).toEqual({ notEct: 1, ect0: 1, ect1: 1, ce: 1 });
  });

  it('are cleared when the sender did not negotiate them', () => {
    const { room, alice, bob } = pair(pcmu(), pcmu(...ECN));
    alice.sendRtp({ payload }, ECT0);
    room.run();
    expect(bob.rtp[0].ecn).toBe(NOT_ECT);
  });
});

describe('real senders', () => {
  it.each([
    ['wraps', { sequence: 65_530 }, {}],
    ['jumps ahead', {}, { sequence: 30_000 }],
    ['starts over', { sequence: 40_000 }, { sequence: 0, timestamp: 0 }],
    ['changes SSRC', {}, { ssrc: 2, sequence: 5 }],
  ])('lose nothing when one %s', (_, start, change) => {
    const { room, alice, bob } = pair();
    const source = alice.stream(start);
    room.run(400);
    Object.assign(source, change);
    room.run(400);
    expect(bob.rtp).toHaveLength(40);
    expect(bob.rtp.at(-1).sequence).toBe((source.sequence - 1) & 0xffff);
    expect(alice.stats().streams.map(({ lost }) => lost)).not.toContainEqual(
      expect.toSatisfy((lost) => lost !== 0),
    );
  });

  it('keep flowing through a restart on a route that Weir renumbers', () => {
    const { room, alice, bob } = pair();
    const source = alice.stream();
    room.run(100);
    alice.set({ mute: true });
    room.run(100);
    alice.set({ mute: false });
    room.run(100);
    Object.assign(source, { sequence: 50_000 });
    room.run(200);
    // The first packet after the jump could be a stray, so only the second confirms it.
    expect(bob.rtp.map(({ sequence }) => sequence)).toEqual(Array.from({ length: 19 }, (_, n) => 1000 + n));
  });

  it('are heard again after hours of silence with no RTCP, and are not declared gone', () => {
    const { room, alice, bob } = pair();
    alice.stream({ count: 5 });
    room.run(5 * 3600_000);
    expect(room.eventsOf('stream.ended')).toMatchObject([{ reason: 'timeout' }]);
    alice.stream({ count: 5, sequence: 1005 });
    room.run(100);
    expect(bob.rtp).toHaveLength(10);
    expect(bob.got('bye')).toEqual([]);
  });

  it('can change SSRC for ever, while a flood of SSRCs is held to the limit', () => {
    const { room, alice, bob } = pair(pcmu(), pcmu(), { settings: { maxSsrcsPerLeg: 4 } });
    for (let ssrc = 1; ssrc <= 20; ssrc++) {
      alice.sendRtp({ ssrc, payload });
      room.run(300);
    }
    expect(bob.rtp).toHaveLength(20);
    room.run(1000);
    for (let ssrc = 100; ssrc < 200; ssrc++) alice.sendRtp({ ssrc, payload });
    room.run();
    expect(alice.stats().streams).toHaveLength(4);
    expect(alice.stats().drops).toEqual({ 'too-many-ssrcs': 96 });
  });
});

describe('expiry', () => {
  it('closes an idle leg and frees its port, but not one that silently listens', () => {
    const room = new SimRoom({ settings: { idleTimeout: 60 } });
    const [alice, listener, gone] = ['alice', 'listener', 'gone'].map((id) => room.join(id, pcmu()));
    const source = alice.stream();
    gone.report(9);
    room.run(200_000);
    expect(room.ended).toEqual([{ leg: 'gone', reason: 'idle' }]);
    expect(room.host.ports()).toEqual([20_000, alice.weir.port, listener.weir.port].sort());
    source.stop();
    room.run(80_000);
    expect(room.ended).toHaveLength(3);
    expect(room.host.ports()).toEqual([20_000]);
  });

  it('leaves no timer and no gauge behind when a busy room closes', () => {
    const { room, alice, bob } = pair(pcmu(...ECN), pcmu('ptime:60', ...ECN));
    const sources = [alice.stream({ ecn: CE }), bob.stream()];
    room.run(1010);
    room.rooms.setRoutePaused('room', 'alice', alice.rtp[0].ssrc, true);
    for (const source of sources) source.stop();
    room.rooms.close();
    room.run();
    expect(room.network.timeline.next).toBe(Number.POSITIVE_INFINITY);
    const gauges = room.meter.read().filter(({ family }) => family.type === 'gauge');
    expect(
      gauges.filter(({ series }) => series.some(({ value }) => value !== 0)).map(({ family }) => family.name),
    ).toEqual([]);
  });
});

describe('collisions and loops', () => {
  it('keeps two senders with one SSRC apart, and sends feedback to the right one', () => {
    const { room, alice, bob } = pair();
    const carol = room.join('carol', pcmu());
    alice.stream({ ssrc: 7, count: 20 });
    room.run(110);
    bob.stream({ ssrc: 7, count: 10 });
    room.run(500);
    const [kept, mapped, ...others] = new Set(carol.rtp.map(({ ssrc }) => ssrc));
    expect([kept, others]).toEqual([7, []]);
    expect(alice.rtp.filter(({ ssrc }) => ssrc !== 7)).toHaveLength(10);
    expect(bob.rtp).toHaveLength(20);
    expect(bob.rtp.at(-1).ssrc).not.toBe(7);
    expect(room.eventsOf('ssrc.collision')).toMatchObject([{ leg: 'bob', ssrc: 7 }]);

    carol.report(99, [], { type: 'pli', ssrc: 99, media: mapped });
    room.run();
    expect([alice.got('pli'), bob.got('pli')]).toMatchObject([[], [{ ssrc: 99, media: 7 }]]);
  });

  it.each([
    ['on the same leg', 'bob', pcmu()],
    ['on another leg', 'carol', pcmu()],
    ['after repacketising', 'bob', pcmu('ptime:40')],
  ])('drops its own packets when they come back %s', (_, via, media) => {
    const { room, alice, bob } = pair(pcmu(), media);
    const carol = room.join('carol', pcmu());
    const mirror = room.clients.get(via);
    mirror.uplink.set({ delay: 300 });
    bob.onRtp = bob.onRtcp = ({ bytes }) => mirror.send(bytes);
    alice.stream({ count: 200 });
    room.network.every(1000, () => alice.report(1));
    room.run(6000);
    expect([alice.rtp.length, carol.rtp.length]).toEqual([0, 200]);
    expect(mirror.stats().drops.loop).toBeGreaterThan(bob.rtp.length);
    expect(room.eventsOf('loop.detected')).toMatchObject([{ leg: via }]);
    expect(room.eventsOf('ssrc.collision')).toEqual([]);
  });

  it('gives up its own SSRC to an endpoint that takes it', () => {
    const { room, alice, bob } = pair();
    const { ssrc } = alice.stats().sessions[0];
    alice.sendRtp({ ssrc, payload });
    room.run();
    expect(bob.rtp).toMatchObject([{ ssrc }]);
    expect(alice.stats().sessions[0].ssrc).not.toBe(ssrc);
  });
});
