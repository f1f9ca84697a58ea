import { describe, expect, it } from 'vitest';
import { compactNtp, toNtp } from '../../src/wire/ntp.ts';
import { ECN, line, pcmu, SimRoom, vp8 } from '../support/sim-room.ts';

const NTP = (bits, id) => `extmap:${id} urn:ietf:params:rtp-hdrext:ntp-${bits}`;
const senderReport = (room, fields) => ({
  type: 'sr',
  ssrc: 1,
  ntp: toNtp(room.network.now),
  timestamp: 0,
  packets: 0,
  octets: 0,
  blocks: [],
  ...fields,
});
const from = (client, type, ssrc) => client.got(type).filter((packet) => packet.ssrc === ssrc);

function three(media = pcmu(), options = {}) {
  const room = new SimRoom(options);
  const [alice, bob, carol] = ['alice', 'bob', 'carol'].map((id) => room.join(id, media));
  return { room, alice, bob, carol };
}

describe('forwarded reports', () => {
  it('reach everyone, while a report block reaches only the sender that it is about', () => {
    const { room, alice, bob, carol } = three();
    alice.stream({ count: 5 });
    room.run(200);
    const sr = senderReport(room, { packets: 5, octets: 800 });
    const app = { type: 'app', ssrc: 1, subtype: 3, name: 'test', data: Buffer.from('data') };
    alice.sendRtcp(sr, alice.cname(1), app);
    bob.report(2, [{ media: 1, lost: 1, highestSequence: 1004, jitter: 80 }]);
    room.run(100);
    for (const client of [bob, carol])
      expect([client.got('sr'), client.got('app')]).toMatchObject([[sr], [app]]);
    expect(from(alice, 'rr', 2)).toMatchObject([{ blocks: [{ media: 1, lost: 1, highestSequence: 1004 }] }]);
    expect(from(carol, 'rr', 2)).toMatchObject([{ blocks: [] }]);
    expect(bob.stats().routes).toMatchObject([{ lost: 1, jitter: 10 }]);
  });

  it('are gathered into few valid compounds within the MTU, with every CNAME', () => {
    const room = new SimRoom();
    const [listener, ...others] = Array.from({ length: 61 }, (_, n) => room.join(`leg-${n}`, pcmu()));
    room.run(10);
    listener.clear();
    for (const [n, client] of others.entries()) client.report(n + 1);
    room.run(50);
    expect(listener.rtcp.length).toBeLessThanOrEqual(2);
    expect(listener.got('rr')).toHaveLength(60);
    for (const { packets, bytes } of listener.rtcp) {
      expect(bytes.length).toBeLessThanOrEqual(1200);
      const described = packets.flatMap(({ chunks = [] }) => chunks.map(({ ssrc }) => ssrc));
      expect(described).toEqual(packets.filter(({ type }) => type === 'rr').map(({ ssrc }) => ssrc));
    }
    expect(listener.stats().sessions[0].rtcp).toEqual({
      forwardedReports: 60,
      forwardedDatagrams: listener.rtcp.length,
    });
  });

  it('come one to a datagram for a leg that asks', () => {
    const { room, alice, bob, carol } = three();
    carol.set({ maxReportsPerCompound: 1 });
    alice.report(1);
    bob.report(2);
    room.run(100);
    expect(carol.stats().sessions[0].rtcp).toEqual({ forwardedReports: 2, forwardedDatagrams: 2 });
  });

  it('leave the round trips that endpoints compute true, however long they were held', () => {
    const { room, alice, bob } = three(pcmu('rtcp-xr:rcvr-rtt'), { options: { rtcpHold: 100 } });
    for (const path of [alice.uplink, alice.downlink]) path.set({ delay: 10 });
    for (const path of [bob.uplink, bob.downlink]) path.set({ delay: 25 });
    alice.stream({ count: 5 });
    room.run(200);
    const since = (time) => Math.round((room.network.now - time) * 65.536);
    const roundTrip = (time, stamp, delay) => (compactNtp(toNtp(time)) - stamp - delay) / 65.536;

    alice.sendRtcp(senderReport(room), alice.cname(1));
    bob.report(2, [], { type: 'xr', ssrc: 2, blocks: [{ type: 'rrtr', ntp: toNtp(room.network.now) }] });
    room.run(400);
    const [[sr], [rrtr]] = [bob.got('sr'), from(alice, 'xr', 2)];
    bob.report(2, [
      { media: 1, highestSequence: 1004, lastSr: compactNtp(sr.ntp), delaySinceLastSr: since(sr.time) },
    ]);
    const entries = [
      { receiver: 2, lastRr: compactNtp(rrtr.blocks[0].ntp), delaySinceLastRr: since(rrtr.time) },
    ];
    alice.report(1, [], { type: 'xr', ssrc: 1, blocks: [{ type: 'dlrr', entries }] });
    room.run(400);

    const { time, blocks } = from(alice, 'rr', 2).at(-1);
    expect(roundTrip(time, blocks[0].lastSr, blocks[0].delaySinceLastSr)).toBeCloseTo(70, 0);
    const [dlrr] = from(bob, 'xr', 1);
    const [echo] = dlrr.blocks[0].entries;
    expect(roundTrip(dlrr.time, echo.lastRr, echo.delaySinceLastRr)).toBeCloseTo(70, 0);
    expect([alice.stats().roundTrip, bob.stats().roundTrip]).toEqual([
      expect.closeTo(20, 0),
      expect.closeTo(50, 0),
    ]);
  });

  it("end with the sender's BYE and its reason, but a viewer's BYE spares other viewers", () => {
    const { room, alice, bob, carol } = three();
    alice.stream({ count: 1 });
    bob.report(2);
    room.run(100);
    bob.report(2, [], { type: 'bye', ssrcs: [2] });
    room.run(100);
    alice.report(1, [], { type: 'bye', ssrcs: [1], reason: Buffer.from('done') });
    room.run(100);
    expect(alice.got('bye')).toMatchObject([{ ssrcs: [2] }]);
    expect(carol.got('bye')).toMatchObject([{ ssrcs: [1], reason: Buffer.from('done') }]);
    expect(room.eventsOf('stream.ended')).toMatchObject([{ ssrc: 1, reason: 'bye' }]);
  });

  it('say BYE for every SSRC that a leg knows when the room closes', () => {
    const { room, alice, bob } = three();
    alice.stream({ count: 1 });
    room.run(100);
    const own = bob.stats().sessions[0].ssrc;
    room.rooms.close();
    room.run();
    expect(bob.got('bye').flatMap(({ ssrcs }) => ssrcs)).toEqual([1, own]);
  });
});

describe('feedback', () => {
  it('goes at once, and only to the sender, as a compound unless reduced size was agreed', () => {
    const room = new SimRoom();
    const [alice, bob, carol] = [
      room.join('alice', vp8()),
      room.join('bob', vp8('rtcp-rsize')),
      room.join('carol', vp8()),
    ];
    alice.sendRtp({ ssrc: 1, payloadType: 96 });
    bob.sendRtp({ ssrc: 2, payloadType: 96 });
    room.run(10);
    for (const client of [alice, bob]) client.clear();
    carol.sendRtcp(
      { type: 'nack', ssrc: 3, media: 1, sequences: [0] },
      { type: 'fir', ssrc: 3, entries: [{ media: 2, serial: 1 }] },
    );
    room.run();
    const types = (client) => client.rtcp.map(({ packets }) => packets.map(({ type }) => type));
    expect([types(alice), types(bob)]).toEqual([[['rr', 'sdes', 'nack']], [['pli']]]);
  });

  it('about an unknown stream is counted, and costs the rest of its compound nothing', () => {
    const { room, alice, bob } = three();
    alice.stream({ count: 1 });
    room.run(100);
    const nonce = { type: 'opaque', blockType: 200, typeSpecific: 0, body: Buffer.from([0, 0, 0, 1]) };
    const pli = (media) => ({ type: 'pli', ssrc: 2, media });
    bob.report(2, [{ media: 1, highestSequence: 1000 }], pli(77), pli(1), {
      type: 'xr',
      ssrc: 2,
      blocks: [nonce],
    });
    room.run(100);
    expect([alice.got('pli').length, from(alice, 'rr', 2).at(-1).blocks.length, alice.got('xr')]).toEqual([
      1,
      1,
      [],
    ]);
    expect(bob.stats().drops).toEqual({ 'feedback-unknown-ssrc': 1, 'untranslatable-xr': 1 });
  });

  it('brings a retransmission that is renumbered, and unwrapped for a leg without RTX', () => {
    const rtx = (type) =>
      line(
        `video PORT RTP/AVPF 96 ${type}`,
        'rtcp-mux',
        'rtpmap:96 VP8/90000',
        `rtpmap:${type} rtx/90000`,
        `fmtp:${type} apt=96`,
        'rtcp-fb:96 nack',
      );
    const room = new SimRoom();
    const [alice, bob, carol] = [
      room.join('alice', rtx(97)),
      room.join('bob', rtx(120)),
      room.join('carol', vp8()),
    ];
    const send = (sequence) => {
      alice.sendRtp({ sequence, payloadType: 96 });
      room.run(10);
    };
    send(10);
    room.rooms.setRoutePaused('room', 'bob', 1, true);
    send(11);
    room.rooms.setRoutePaused('room', 'bob', 1, false);
    send(12);
    bob.sendRtcp({ type: 'nack', ssrc: 2, media: 1, sequences: [11] });
    alice.sendRtp({ ssrc: 5, payloadType: 97, payload: Buffer.from([0, 12, 0xaa]) });
    room.run();
    expect(alice.got('nack')).toMatchObject([{ sequences: [12] }]);
    expect(bob.rtp.at(-1)).toMatchObject({ ssrc: 5, payloadType: 120, payload: Buffer.from([0, 11, 0xaa]) });
    expect(carol.rtp.at(-1)).toMatchObject({
      ssrc: 1,
      payloadType: 96,
      sequence: 12,
      payload: Buffer.from([0xaa]),
    });
  });

  it('unwraps a packet from before a change of codec under its own payload type', () => {
    const codecs = ['rtcp-mux', 'rtpmap:96 VP8/90000', 'rtpmap:98 VP9/90000'];
    const repair = ['rtpmap:97 rtx/90000', 'fmtp:97 apt=96', 'ssrc-group:FID 1 5'];
    const room = new SimRoom();
    const alice = room.join('alice', line('video PORT RTP/AVPF 96 97 98', ...codecs, ...repair));
    const bob = room.join('bob', line('video PORT RTP/AVPF 96 98', ...codecs));
    alice.sendRtp({ sequence: 10, payloadType: 96 });
    alice.sendRtp({ sequence: 12, payloadType: 98 });
    alice.sendRtp({ ssrc: 5, payloadType: 97, payload: Buffer.from([0, 11, 0xaa]) });
    room.run();
    expect(bob.rtp.at(-1)).toMatchObject({ sequence: 11, payloadType: 96 });
  });

  it('leaves out a TMMBR for a sender that did not agree to it', () => {
    const room = new SimRoom();
    const [alice, bob] = [room.join('alice', vp8()), room.join('bob', vp8('rtcp-fb:96 ccm tmmbr'))];
    alice.sendRtp({ payloadType: 96 });
    room.run();
    const limit = { type: 'tmmbr', ssrc: 2, entries: [{ ssrc: 1, bitrate: 64_000, overhead: 40 }] };
    bob.report(2, [], limit, { type: 'pli', ssrc: 2, media: 1 });
    room.run();
    expect([alice.got('tmmbr').length, alice.got('pli').length]).toEqual([0, 1]);
  });
});

describe("Weir's own reports", () => {
  it('give the loss that it saw, as a block, an ECN summary and run lengths', () => {
    const { room, alice } = three(pcmu(...ECN.slice(0, 2), 'rtcp-xr:ecn-sum pkt-loss-rle'));
    room.run(10);
    for (const sequence of [10, 11, 13]) alice.sendRtp({ sequence }, 2);
    room.run(3000);
    expect(alice.got('rr').flatMap(({ blocks }) => blocks)).toMatchObject([
      { media: 1, lost: 1, fractionLost: 64, highestSequence: 13 },
    ]);
    const blocks = alice.got('xr').flatMap((xr) => xr.blocks);
    expect(blocks).toContainEqual(
      expect.objectContaining({ type: 'loss-rle', beginSequence: 10, bits: [true, true, false, true] }),
    );
    expect(blocks.flatMap(({ entries = [] }) => entries)).toMatchObject([
      { media: 1, counters: { ect0: 3, lost: 1 } },
    ]);
  });
});

describe('rapid synchronisation', () => {
  function running(media = pcmu()) {
    const room = new SimRoom();
    const alice = room.join('alice', media);
    const source = alice.stream();
    room.run(1000);
    return { room, alice, source, start: room.network.now - 980 };
  }
  const unixMs = ({ seconds, fraction }) => (seconds - 2_208_988_800 + fraction / 2 ** 32) * 1000;

  it("gives a late joiner an SR and ntp-64 at once, on the sender's clock", () => {
    const { room, alice, start } = running();
    alice.sendRtcp(senderReport(room, { timestamp: 980 * 8 }), alice.cname(1));
    room.run(2000);
    const bob = room.join('bob', pcmu(NTP(64, 3)));
    room.run(100);
    const [sr] = bob.got('sr');
    expect(sr.time).toBe(bob.rtp[0].time);
    expect(unixMs(sr.ntp) - sr.timestamp / 8).toBeCloseTo(start, 1);
    const stamp = bob.rtp[0].extensions[3];
    expect(
      unixMs({ seconds: stamp.readUInt32BE(0), fraction: stamp.readUInt32BE(4) }) - bob.rtp[0].timestamp / 8,
    ).toBeCloseTo(start, 1);
    expect(bob.rtp.map(({ extensions }) => 3 in extensions)).toEqual([true, true, true, false, false]);
  });

  it('asks the sender when it has no SR, and both answers and forwards an SR-REQ when it has', () => {
    const { room, alice } = running();
    const bob = room.join('bob', pcmu());
    room.run(100);
    expect(alice.got('sr-request')).toMatchObject([{ media: 1 }]);
    alice.sendRtcp(senderReport(room), alice.cname(1));
    room.run(1000);
    bob.report(2, [], { type: 'sr-request', ssrc: 2, media: 1 });
    room.run();
    expect([bob.got('sr').length, from(alice, 'sr-request', 2).length]).toEqual([2, 1]);
  });

  it('converts between ntp-64 and ntp-56', () => {
    const room = new SimRoom();
    const [alice, bob] = [room.join('alice', pcmu(NTP(64, 1))), room.join('bob', pcmu(NTP(56, 2)))];
    const stamp = Buffer.from('eb1f040212345678', 'hex');
    alice.sendRtp({ extensions: { 1: stamp } });
    bob.sendRtp({ ssrc: 2, extensions: { 2: stamp.subarray(1) } });
    room.run();
    expect([bob.rtp[0].extensions, alice.rtp[0].extensions]).toEqual([
      { 2: stamp.subarray(1) },
      { 1: stamp },
    ]);
  });
});

it('feedback that the sender did not negotiate is not passed to it, a key-frame request apart', () => {
  const room = new SimRoom();
  const alice = room.join('alice', line('video PORT RTP/AVP 96', 'rtcp-mux', 'rtpmap:96 VP8/90000'));
  const bob = room.join('bob', vp8('rtcp-fb:96 goog-remb'));
  alice.stream({ payloadType: 96 });
  room.run(100);
  const about = { ssrc: 2, media: 1 };
  const remb = { type: 'remb', ssrc: 2, bitrate: 64_000, streams: [1] };
  bob.report(2, [], { type: 'nack', ...about, sequences: [1001] }, { type: 'sr-request', ...about }, remb);
  bob.report(2, [], { type: 'pli', ...about });
  room.run(100);
  expect(['nack', 'sr-request', 'remb', 'pli'].map((type) => alice.got(type).length)).toEqual([0, 0, 0, 1]);
});

it("a newcomer's empty report does not tell an ECN sender that it lacks ECN", () => {
  const { room, alice, bob } = three(pcmu(...ECN));
  bob.report(2);
  room.run(100);
  expect(from(alice, 'xr', 2)).toMatchObject([{ blocks: [{ type: 'ecn-summary', entries: [] }] }]);
});
