import { describe, expect, test } from 'vitest';
import { CE, ECT0 } from '../../src/wire/datagram.ts';
import { flows, joinReceiver, joinSender } from '../support/pause-clients.ts';
import { key, star } from '../support/sim-cascade.ts';
import { ECN, line, pcmu, vp8 } from '../support/sim-room.ts';
import { asSlots, camera, readVp8, runs, simulcast, steps, vp8Rtx } from '../support/sim-video.ts';

const sequenceSteps = (client) => steps(client.rtp.map(({ sequence }) => sequence));

describe.each(['translator', 'sfu'])('a %s room on three relays', (mode) => {
  test('sends a stream over each trunk once, encrypted, under its relay’s prefix', () => {
    const { network, hub, east, west, wire, crossing, eventsOf } = star(mode);
    const alice = east.join('alice', pcmu());
    const listeners = [hub, hub, west, west, west].map((relay, index) => relay.join(`l${index}`, pcmu()));
    const payload = Buffer.from('a secret '.repeat(16));
    const source = alice.stream({ ssrc: 77, payload });
    network.run(200);
    expect(crossing(east, hub)).toEqual(Array(50).fill('01010000'));
    expect(crossing(hub, west)).toEqual(Array(50).fill('81010000'));
    expect(crossing(hub, east)).toEqual([]);
    expect(wire.filter(({ bytes }) => bytes.includes('secret'))).toEqual([]);
    source.stop();
    network.run(100);
    for (const listener of listeners) {
      expect(listener.rtp.map((packet) => packet.payload)).toEqual(Array(source.sent).fill(payload));
      expect(listener.stats().routes).toMatchObject([{ source: { leg: 'alice', ssrc: 77 } }]);
    }
    expect(eventsOf('stream.started')).toMatchObject([{ leg: 'alice', ssrc: 77 }]);

    alice.leave();
    network.run(200);
    expect(listeners.map((listener) => listener.got('bye').length > 0)).not.toContain(false);
    expect(listeners.flatMap((listener) => listener.stats().routes)).toEqual([]);
  });

  test('pauses each trunk, and at last the sender, as receivers stop wanting the stream', () => {
    const { network, hub, east, west, crossing } = star(mode);
    const sender = joinSender(east, 'sender');
    const [near, far] = [hub, west].map((relay, index) => relay.join(`r${index}`, pcmu()));
    network.run(500);
    const setPaused = (client, paused) => {
      client.room.rooms.setRoutePaused('room', client.id, client.rtp[0].ssrc, paused);
      network.run(1000);
    };
    setPaused(far, true);
    expect([crossing(east, hub).length, crossing(hub, west).length, sender.playing]).toEqual([50, 0, true]);
    setPaused(near, true);
    expect([crossing(east, hub).length, sender.playing]).toEqual([0, false]);
    network.run(120_000);
    setPaused(far, false);
    expect([crossing(hub, west).length, sender.playing]).toEqual([50, true]);
    expect([sequenceSteps(far), far.got('bye')]).toEqual([[1], []]);
  });

  test('follows subscribe and mute, and shows no loss after a pause longer than the sequence space', () => {
    const { network, hub, east, crossing } = star(mode);
    const [alice, carol] = ['alice', 'carol'].map((id) => hub.join(id, pcmu('sendonly')));
    const bob = east.join('bob', pcmu(), { options: { subscribe: ['alice'] } });
    const source = alice.stream({ ssrc: 1 });
    carol.stream({ ssrc: 2 });
    network.run(200);
    expect(crossing(hub, east)).toEqual(Array(50).fill('81000000'));
    alice.set({ mute: true });
    expect(crossing(hub, east)).toEqual([]);
    expect(bob.stats().routes).toMatchObject([{ state: 'local-paused' }]);
    source.sequence += 40_000;
    network.run(200);
    alice.set({ mute: false });
    network.run(200);
    const before = bob.rtp.length;
    network.run(1000);
    expect([bob.rtp.length - before, sequenceSteps(bob)]).toEqual([50, [1]]);
  });

  test.each(['east', 'hub', 'west'])('video that the %s relay sheds comes back without a gap', (name) => {
    const cascade = star(mode);
    const { network, hub, east, west, crossing } = cascade;
    camera(east.join('alice', vp8('sendonly')));
    const bob = west.join('bob', vp8('recvonly'));
    const endure = (seconds, load) => {
      for (let second = 0; second < seconds; second++) {
        network.run(1000);
        cascade[name].rooms.noteLoad(load);
      }
      network.run(200);
    };
    endure(5, { utilisation: 1, behind: true });
    expect([crossing(hub, west), bob.stats().routes[0].state]).toEqual([[], 'local-paused']);
    endure(6, { utilisation: 0, behind: false });
    expect([crossing(hub, west).length, sequenceSteps(bob)]).toEqual([50, [1]]);
  });

  test('carries a codec and an extension between legs that number them differently', () => {
    const { network, east, west } = star(mode);
    const media = (type, id) =>
      line(`audio PORT RTP/AVP ${type}`, 'rtcp-mux', `rtpmap:${type} G722/8000`, `extmap:${id} ${LEVEL}`);
    const alice = east.join('alice', media(101, 3));
    const bob = west.join('bob', media(120, 9));
    alice.stream({ payloadType: 101, extensions: { 3: Buffer.of(42) } });
    network.run(200);
    expect(bob.rtp.at(-1)).toMatchObject({ payloadType: 120, extensions: { 9: Buffer.of(42) } });
  });

  test('repairs what a trunk loses, and passes key-frame requests to the sender', () => {
    const { network, east, west, paths } = star(mode);
    const eye = camera(east.join('alice', vp8('sendonly')));
    const bob = west.join('bob', vp8('recvonly'));
    network.run(1000);
    const { ssrc: media } = bob.rtp[0];
    let countdown = 6;
    paths[2].set({ drop: ({ bytes }) => bytes[1] === 96 && --countdown === 0 });
    network.run(1000);
    const missing = () => {
      const got = new Set(bob.rtp.map(({ sequence }) => sequence));
      return [...got].map((sequence) => sequence + 1).filter((next) => !got.has(next) && got.has(next + 1));
    };
    // An sfu mends each hop itself. Through a translator, that is the receiver's to ask.
    expect(missing()).toHaveLength(mode === 'sfu' ? 0 : 1);
    if (mode === 'translator') bob.report(9, [], { type: 'nack', ssrc: 9, media, sequences: missing() });
    const { keyFrames } = eye;
    bob.report(9, [], { type: 'pli', ssrc: 9, media });
    network.run(300);
    expect([missing(), eye.keyFrames - keyFrames]).toEqual([[], 1]);
  });

  test('a relay that is connected late, over a bad path, gets running streams and keeps them in step', () => {
    const { network, hub, east, paths, link } = star(mode, { linked: false });
    const alice = hub.join('alice', pcmu());
    const [one, two] = [1, 2].map((ssrc) => alice.stream({ ssrc, timestamp: ssrc * 1e6 }));
    network.run(1000);
    // The second stream's clock is half a second ahead.
    for (const [{ ssrc, timestamp }, fraction] of [
      [one, 0],
      [two, 2 ** 31],
    ]) {
      const ntp = { seconds: 3.9e9, fraction };
      alice.sendRtcp(
        { type: 'sr', ssrc, ntp, timestamp, packets: 1, octets: 1, blocks: [] },
        alice.cname(ssrc),
      );
    }
    network.run(100);
    const bob = east.join('bob', pcmu());
    for (const path of paths) path.set({ loss: 0.3, reorder: 0.2, duplicate: 0.2 });
    link(1);
    network.run(8000);
    for (const path of paths) path.set({ loss: 0, reorder: 0, duplicate: 0 });
    if (mode === 'translator') {
      for (const media of [1, 2]) bob.report(9, [], { type: 'sr-request', ssrc: 9, media });
    }
    network.run(1000);
    const times = bob.stats().routes.map(({ ssrc }) => {
      const { ntp, timestamp } = bob.got('sr').findLast((report) => report.ssrc === ssrc);
      const last = bob.rtp.findLast((packet) => packet.ssrc === ssrc);
      return ntp.seconds + ntp.fraction / 2 ** 32 + ((last.timestamp - timestamp) | 0) / 8000;
    });
    expect(times[1] - times[0]).toBeCloseTo(0.5, 2);
  });

  test('leaves nothing behind when its trunks close, and takes nothing under another key', () => {
    const { network, relays, hub, east, west, link } = star(mode);
    east.join('alice', pcmu()).stream();
    const bob = west.join('bob', pcmu());
    network.run(500);
    const near = { relay: 1, end: 'primary', localKey: key(8), remoteKey: key(9) };
    const port = hub.rooms.putTrunk('room', near);
    const far = { relay: 1, end: 'secondary', localKey: key(7), remoteKey: key(8) };
    const remote = {
      address: east.address,
      port: east.rooms.putTrunk('room', { ...far, remote: { address: hub.address, port } }),
    };
    hub.rooms.putTrunk('room', { ...near, remote });
    network.run(500);
    expect([hub.rooms.isTrunkUp('room', 1), bob.stats().routes]).toEqual([false, []]);
    expect(hub.metric('weir_dropped_packets_total', 'srtp-unauthenticated')).toBeGreaterThan(0);
    link(1, [key(10), key(11)]);
    network.run(500);
    expect([hub.rooms.isTrunkUp('room', 1), bob.stats().routes.length]).toEqual([true, 1]);

    for (const relay of relays) relay.rooms.close();
    for (const relay of relays) {
      expect([relay.metric('weir_cascade_links'), relay.metric('weir_streams')]).toEqual([0, 0]);
    }
  });
});

const LEVEL = 'urn:ietf:params:rtp-hdrext:ssrc-audio-level';

test('each simulcast layer that the far side wants crosses once, and the rest are stopped', () => {
  const { network, hub, east, link, crossing } = star('sfu', { linked: false });
  const alice = hub.join('alice', vp8Rtx('sendonly', ...simulcast('f', 'h', 'q')));
  const layers = [
    ['f', 640],
    ['h', 320],
    ['q', 160],
  ].map(([rid, width], index) => camera(alice, { ssrc: index + 1, rid, width }));
  network.run(500);
  // As a browser does, once it has been reported on.
  for (const layer of layers) layer.rid = undefined;
  const viewers = [0, 0, 2, 2].map((spatial, index) =>
    east.join(`v${index}`, vp8('recvonly'), { options: { preferredLayer: { spatial } } }),
  );
  link(1);
  network.run(5000);
  const shown = () => viewers.map(({ rtp }) => readVp8(rtp.at(-1)).width);
  expect(shown()).toEqual([160, 160, 640, 640]);
  expect(crossing(hub, east).sort()).toEqual([...Array(50).fill('82000000'), ...Array(50).fill('82000002')]);
  expect(hub.eventsOf('encoding.changed')).toMatchObject([{ leg: 'alice', rid: 'h', active: false }]);

  for (const viewer of viewers) viewer.set({ preferredLayer: { sources: { alice: { spatial: 1 } } } });
  network.run(2000);
  expect([shown(), crossing(hub, east)]).toEqual([Array(4).fill(320), Array(50).fill('82000001')]);
  for (const viewer of viewers) expect(sequenceSteps(viewer)).toEqual([1]);
});

test('the speaker is announced once, and fills the last N on a relay that does not hear them', () => {
  const { network, hub, east, west, eventsOf } = star('sfu', { options: { lastN: 1 } });
  const voices = [east, hub].map((relay, index) => {
    const bundle = ['a=group:BUNDLE a v', pcmu('mid:a', 'sendonly'), vp8('mid:v', 'sendonly')];
    const client = relay.join(`s${index}`, bundle);
    camera(client, { width: index + 1 });
    return client.stream({ ssrc: 5, payload: Buffer.alloc(160, 0xff) });
  });
  const viewer = west.join('viewer', vp8('recvonly'));
  asSlots(viewer);
  network.run(1000);
  viewer.clear();
  const shown = [0, 1, 0].map((speaker) => {
    for (const [index, voice] of voices.entries())
      voice.payload = Buffer.alloc(160, index === speaker ? 0x98 : 0xff);
    network.run(2000);
    return readVp8(viewer.rtp.at(-1)).width;
  });
  expect(shown).toEqual([1, 2, 1]);
  expect(
    eventsOf('speaker.changed')
      .map(({ leg }) => leg)
      .sort(),
  ).toEqual(['s0', 's0', 's1']);
  expect(runs(west.eventsOf('route.started').map(({ source }) => source.leg)).slice(-3)).toEqual([
    's0',
    's1',
    's0',
  ]);
});

test('a translator passes reports, RTX and ECN marks end to end, and adds no reporter of its own', () => {
  const { network, east, west } = star('translator');
  const alice = east.join('alice', vp8Rtx('sendonly', ...ECN));
  const bob = west.join('bob', vp8Rtx('recvonly', ...ECN));
  const eye = camera(alice, { rtxSsrc: 2 });
  network.run(500);
  const { sequence } = bob.rtp.at(-1);
  const block = { media: 1, highestSequence: sequence, jitter: 33 };
  bob.report(9, [block], { type: 'nack', ssrc: 9, media: 1, sequences: [sequence] });
  network.run(500);
  expect(bob.rtp.filter(({ payloadType }) => payloadType === 97)).toMatchObject([{ ssrc: 2 }]);
  expect(alice.got('rr').flatMap(({ ssrc, blocks }) => (ssrc === 9 ? blocks : []))).toMatchObject([block]);
  eye.stop();
  for (const [step, ecn] of [ECT0, CE].entries()) {
    alice.sendRtp({ ssrc: 1, payloadType: 96, sequence: eye.sequence + step, timestamp: eye.timestamp }, ecn);
  }
  network.run(15_000);
  expect(bob.rtp.slice(-2).map(({ ecn }) => ecn)).toEqual([ECT0, CE]);
  expect(new Set(alice.got('rr').map(({ ssrc }) => ssrc))).toEqual(
    new Set([9, alice.stats().sessions[0].ssrc]),
  );
});

test('a far receiver’s PAUSE reaches the sender, and the sender’s own pause reaches it', () => {
  const { network, east, west } = star('translator');
  const sender = joinSender(east, 'sender');
  const receiver = joinReceiver(west, 'receiver', { ssrc: 9 });
  expect(flows(west, receiver)).toBe(true);
  receiver.want(false);
  network.run(1000);
  expect(sender.playing).toBe(false);
  receiver.want(true);
  expect(flows(west, receiver)).toBe(true);
  sender.setLocalPause(true);
  network.run(1000);
  expect(receiver.client.stats().routes).toMatchObject([{ state: 'local-paused' }]);
});
