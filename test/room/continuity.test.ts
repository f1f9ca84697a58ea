import { describe, expect, test } from 'vitest';
import { CE, ECT0 } from '../../src/wire/datagram.ts';
import { pauseMessage, pausePacket, tmmbrPacket } from '../support/pause-endpoints.ts';
import { key, star } from '../support/sim-cascade.ts';
import { encoder } from '../support/sim-congestion.ts';
import { ECN, line, opus, pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { asSlots, camera, readVp8 } from '../support/sim-video.ts';

const MODES = ['translator', 'sfu', 'mixer'];
const PAUSE = 'rtcp-fb:* ccm pause nowait';
const TMMBR = 'rtcp-fb:* ccm tmmbr';
const storing = 5;
const pcma = (...more) => line('audio PORT RTP/AVPF 8', 'rtcp-mux', ...more);

/** Each interrupts a leg whose m-line is `media(...)`, and returns its client afterwards. */
const INTERRUPTIONS = {
  'a hold'(client, media) {
    client.renegotiate(media('inactive'));
    client.room.run(2000);
    client.renegotiate(media());
    return client;
  },
  'a restart'(client) {
    client.room.run(1500);
    return client.room.restarted().clients.get(client.id);
  },
  'a restart during a hold'(client, media) {
    client.renegotiate(media('inactive'));
    const restored = INTERRUPTIONS['a restart'](client);
    restored.renegotiate(media());
    return restored;
  },
};

const said = (client, dialect = 'rfc7728') =>
  client.rtcp.flatMap(({ packets }) => packets.flatMap((packet) => pauseMessage(dialect, packet) ?? []));
const texts = (client) => said(client).map(({ type, text }) => `${type} ${text}`);

describe.each(Object.keys(INTERRUPTIONS))('after %s', (name) => {
  const interrupt = INTERRUPTIONS[name];

  test.each(MODES)(
    'a paused sender in a %s room is resumed when it is wanted, for as long as that takes',
    (mode) => {
      const media = (...more) => pcmu(PAUSE, ...more);
      let alice = new SimRoom({ mode, storing }).join('alice', media());
      // A mixer wants every source that is not muted.
      alice.set({ mute: mode === 'mixer' });
      alice.stream({ count: 20 });
      alice.room.run(500);
      const paused = pausePacket('rfc7728', 1, 'PAUSED', 1, 40, 1019);
      alice.report(1, [], paused);
      alice.room.run(100);
      alice = interrupt(alice, media);
      const { room } = alice;
      alice.clear();
      room.network.every(1000, () => alice.report(1));
      room.run(2000);
      expect([texts(alice), alice.stats().streams[0].state]).toEqual([[], 'paused']);

      const bob = room.join('bob', pcmu());
      alice.set({ mute: false });
      room.run(60_000);
      expect([...new Set(texts(alice))]).toEqual(['RESUME 40']);
      alice.clear();
      room.run(10_000);
      expect(texts(alice)).toContain('RESUME 40');
      alice.stream({ sequence: 1020 });
      room.run(1000);
      expect([bob.rtp.length > 40, alice.stats().streams[0].state]).toEqual([true, 'playing']);
    },
  );

  test('video that was paused all the while starts again at a key frame', () => {
    const media = (...more) => vp8(PAUSE, ...more);
    const before = new SimRoom({ mode: 'sfu', storing });
    let alice = before.join('alice', media());
    before.join('bob', vp8());
    const { stop } = camera(alice);
    before.run(500);
    before.clients.get('bob').set({ subscribe: [] });
    stop();
    before.run(2000);
    alice = interrupt(alice, media);
    const bob = alice.room.clients.get('bob');
    alice.room.run(2000);
    bob.set({ subscribe: 'all' });
    bob.clear();
    alice.room.run(10);
    camera(alice, { needsKey: false, sequence: 21_000 });
    alice.room.run(900);
    expect(readVp8(bob.rtp[0]).key).toBe(true);
  });

  describe.each(MODES)('in a %s room', (mode) => {
    test.each([
      ['stays transcoded', pcma, pcma],
      ['is no longer transcoded', pcma, pcmu],
      ['begins to be transcoded', pcmu, pcma],
    ])('audio that %s goes on with its sequence numbers and its clock', (_name, first, second) => {
      const room = new SimRoom({ mode, storing });
      const source = room.join('alice', pcmu()).stream();
      const before = room.join('bob', first());
      room.run(1000);
      before.renegotiate(second());
      room.run(1000);
      const after = interrupt(before, second);
      if (after !== before) {
        const ticks = 8 * (after.room.network.now - room.network.now);
        after.room.clients.get('alice').stream({ ...source, timestamp: source.timestamp + ticks });
      }
      after.room.run(1000);
      const packets = [...new Set([...before.rtp, ...after.rtp])];
      expect(packets.at(-1).time).toBeGreaterThan(after.room.network.now - 50);
      for (const [index, last] of packets.slice(0, -1).entries()) {
        const { ssrc, sequence, timestamp, time } = packets[index + 1];
        const lead = ((timestamp - last.timestamp) | 0) / 8 - (time - last.time);
        expect([ssrc, Math.abs(lead) <= 60]).toEqual([last.ssrc, true]);
        expect((sequence - last.sequence - 1) & 0xffff).toBeLessThanOrEqual(after === before ? 0 : 2048);
      }
    });
  });

  test("Weir's reports go on from their wraps, losses and marks", () => {
    const media = (...more) => pcmu(...ECN, ...more);
    let alice = new SimRoom({ mode: 'sfu', storing }).join('alice', media());
    alice.stream({ sequence: 65_500, count: 100, ecn: (count) => (count % 20 === 19 ? CE : ECT0) });
    alice.room.run(2500);
    alice.stream({ sequence: 71, count: 100, ecn: ECT0 });
    alice.room.run(4000);
    const last = () => ({
      ...alice.got('rr').findLast(({ blocks }) => blocks.length > 0).blocks[0],
      ecn: alice
        .got('xr')
        .flatMap(({ blocks }) => blocks[0].entries)
        .at(-1).counters,
    });
    expect(last()).toMatchObject({ highestSequence: 65_706, lost: 7, ecn: { ect0: 195, ce: 5, lost: 7 } });
    alice = interrupt(alice, media);
    alice.stream({ sequence: 271, count: 100, ecn: ECT0 });
    alice.room.run(4000);
    expect(last()).toMatchObject({
      highestSequence: 65_906,
      lost: 7,
      ecn: { ect0: 395, ce: 5, lost: 7, notEct: 0 },
    });
    expect(alice.stats().streams).toMatchObject([{ packets: 100, lost: 0, ecn: { ect0: 100, ce: 0 } }]);
  });

  test.each(['sfu', 'mixer'])("a receiver's TMMBR holds in a %s room, until its SSRC times out", (mode) => {
    const media = (...more) => pcmu(TMMBR, ...more);
    const before = new SimRoom({ mode, storing });
    before.join('alice', pcmu()).stream();
    let bob = before.join('bob', media());
    before.run(500);
    const [{ ssrc }] = bob.rtp;
    bob.report(9, [], tmmbrPacket(9, ssrc, 24_000));
    before.run(100);
    bob = interrupt(bob, media);
    if (bob.room !== before) bob.room.clients.get('alice').stream({ sequence: 2000 });
    bob.room.network.every(1000, () => bob.report(10));
    bob.room.run(1000);
    expect(bob.stats().routes).toMatchObject([{ ssrc, bitrateLimit: 24_000 }]);
    bob.room.run(40_000);
    expect(bob.stats().routes[0].bitrateLimit).toBeUndefined();
  });

  test('marks that a receiver reported before are not taken for new congestion', () => {
    const media = (...more) => vp8(...ECN, ...more);
    const listen = (client) =>
      client.room.network.every(1000, () => {
        const { ssrc: media, sequence } = client.rtp.at(-1) ?? {};
        const counters = { ect0: client.rtp.length, ect1: 0, ce: 2, notEct: 0, lost: 0, duplicates: 0 };
        const summary = {
          type: 'xr',
          ssrc: 9,
          blocks: [{ type: 'ecn-summary', entries: [{ media, counters }] }],
        };
        if (media) client.report(9, [{ media, highestSequence: sequence }], summary);
      });
    const before = new SimRoom({ mode: 'sfu', storing });
    camera(before.join('alice', vp8()));
    let bob = before.join('bob', media());
    before.run(1000);
    bob = interrupt(bob, media);
    if (bob.room !== before) camera(bob.room.clients.get('alice'));
    listen(bob);
    bob.room.run(4000);
    expect(bob.stats().congestion).toMatchObject({ state: 'unlimited', feedback: 'reports' });
  });

  test("Weir's FIR does not repeat a sequence number", () => {
    const media = (...more) =>
      line('video PORT RTP/AVPF 96', 'rtcp-mux', 'rtpmap:96 VP8/90000', 'rtcp-fb:96 ccm fir', ...more);
    let alice = new SimRoom({ storing }).join('alice', media());
    const serialFor = (newcomer) => {
      alice.stream({ payloadType: 96, count: 10 });
      alice.room.run(1000);
      alice.clear();
      alice.room.join(newcomer, vp8('recvonly'));
      alice.room.run(1000);
      return alice.got('fir')[0].entries[0].serial;
    };
    const first = serialFor('bob');
    alice = interrupt(alice, media);
    expect(serialFor('carol')).not.toBe(first);
  });
});

test("a receiver's ECN counts go on if a hold follows a restart before its next report", () => {
  const media = (...more) => pcmu(...ECN, ...more);
  let received = 0;
  const play = ({ clients, network }, sequence) => {
    clients.get('alice').stream({ sequence, count: 20, ecn: ECT0 });
    network.run(500);
    received += 20;
  };
  /** Returns the count that the sender is told. */
  const report = ({ clients, network }) => {
    const counters = { ect0: received, ect1: 0, ce: 0, notEct: 0, lost: 0, duplicates: 0 };
    const summary = {
      type: 'xr',
      ssrc: 9,
      blocks: [{ type: 'ecn-summary', entries: [{ media: 1, counters }] }],
    };
    const bob = clients.get('bob');
    bob.report(9, [{ media: 1, highestSequence: bob.rtp.at(-1).sequence }], summary);
    network.run(1000);
    return clients
      .get('alice')
      .got('xr')
      .findLast(({ ssrc }) => ssrc === 9).blocks[0].entries[0].counters.ect0;
  };
  const before = new SimRoom({ storing });
  for (const id of ['alice', 'bob']) before.join(id, media());
  play(before, 1000);
  expect(report(before)).toBe(20);
  const room = before.restarted();
  play(room, 1020);
  INTERRUPTIONS['a hold'](room.clients.get('bob'), media);
  play(room, 1040);
  expect(report(room)).toBe(60);
  play(room, 1060);
  expect(report(room)).toBe(80);
});

test("a receiver's counts go on through a restart, a hold and another restart with no report between", () => {
  const media = (...more) => pcmu(...ECN, ...more);
  const sequences = [];
  const play = ({ clients, network }, sequence) => {
    const bob = clients.get('bob');
    bob.clear();
    clients.get('alice').stream({ sequence, count: 20, ecn: ECT0 });
    network.run(500);
    sequences.push(...bob.rtp.map((packet) => packet.sequence));
  };
  /** Bob has lost 3 packets, and any numbers that were skipped. Returns the counts that the sender is told. */
  const report = ({ clients, network }) => {
    const [ect0, highestSequence] = [sequences.length - 3, sequences.at(-1)];
    const lost = highestSequence - sequences[0] + 1 - ect0;
    const counters = { ect0, ect1: 0, ce: 0, notEct: 0, lost, duplicates: 0 };
    const summary = {
      type: 'xr',
      ssrc: 9,
      blocks: [{ type: 'ecn-summary', entries: [{ media: 1, counters }] }],
    };
    clients.get('bob').report(9, [{ media: 1, highestSequence, lost }], summary);
    network.run(1000);
    const [rr, xr] = ['rr', 'xr'].map((type) =>
      clients
        .get('alice')
        .got(type)
        .findLast(({ ssrc }) => ssrc === 9),
    );
    const told = xr.blocks[0].entries[0].counters;
    return [told.ect0, told.lost, rr.blocks[0].lost];
  };
  const first = new SimRoom({ storing });
  for (const id of ['alice', 'bob']) first.join(id, media());
  play(first, 1000);
  expect(report(first)).toEqual([17, 3, 3]);
  const second = first.restarted();
  play(second, 1020);
  second.clients.get('bob').renegotiate(media('inactive'));
  second.run(1000);
  const third = second.restarted();
  third.clients.get('bob').renegotiate(media());
  play(third, 1040);
  expect(sequences.at(-1)).toBeGreaterThan(2000);
  expect(report(third)).toEqual([57, 3, 3]);
});

test('a sender that Weir paused is resumed when it returns from a silence that timed it out', () => {
  const room = new SimRoom();
  const alice = room.join('alice', pcmu(TMMBR));
  alice.stream({ count: 20 });
  room.network.every(1000, () => alice.report(2));
  room.run(70_000);
  expect(alice.stats().streams).toEqual([]);
  room.join('bob', pcmu());
  alice.clear();
  alice.report(1);
  room.run(100);
  expect(said(alice)[0].bitrate).toBeGreaterThan(900e6);
});

test('a limit that Weir put on a sender is lifted after a restart, if it is no longer needed', () => {
  const before = new SimRoom({ mode: 'sfu', storing });
  const alice = before.join('alice', vp8('sendonly', 'rtcp-fb:* goog-remb'));
  const bob = before.join('bob', vp8('recvonly', TMMBR));
  encoder(alice, { ssrc: 1, bitrate: 400_000 });
  before.run(3000);
  bob.report(9, [], tmmbrPacket(9, bob.rtp[0].ssrc, 200_000));
  before.run(2000);
  expect(alice.got('remb').at(-1).bitrate).toBeLessThan(200_000);
  before.clients.delete('bob');
  const after = before.restarted();
  encoder(after.clients.get('alice'), { ssrc: 1, bitrate: 190_000 });
  after.run(1000);
  expect(after.clients.get('alice').got('remb').at(-1).bitrate).toBeGreaterThan(900e6);
});

test.each(MODES)('a player that sends no RTCP is not idle while its route in a %s room is paused', (mode) => {
  const room = new SimRoom({ mode });
  const alice = room.join('alice', pcmu());
  const bob = room.join('bob', pcmu('recvonly'), { options: { idleTimeout: 2 } });
  alice.stream();
  room.run(1000);
  room.rooms.setRoutePaused('room', 'bob', bob.rtp[0].ssrc, true);
  room.run(20_000);
  expect(room.ended).toEqual([]);
  bob.set({ subscribe: [] });
  room.run(3000);
  expect(room.ended).toEqual([{ leg: 'bob', reason: 'idle' }]);
});

describe('a paused route that moves to a new SSRC with its clock rate', () => {
  function moved(pause) {
    const room = new SimRoom();
    const media = (...more) => line('audio PORT RTP/AVPF 0 96', 'rtcp-mux', 'rtpmap:96 L16/16000', ...more);
    const alice = room.join('alice', media());
    const bob = room.join('bob', media(PAUSE, 'ssrc-prefix: non-relay 0x111111'));
    const source = alice.stream();
    room.run(200);
    const old = bob.rtp[0].ssrc;
    pause(bob, old);
    room.run(15_000);
    bob.clear();
    Object.assign(source, { payloadType: 96, step: 320, payload: Buffer.alloc(640) });
    room.run(1000);
    expect(bob.got('bye')).toMatchObject([{ ssrcs: [old] }]);
    return { bob, ssrc: bob.stats().routes[0].ssrc };
  }

  test("plays if the leg had paused it, as the leg's request ends with the old SSRC", () => {
    const me = 0x1111_1101;
    const { bob, ssrc } = moved((client, old) =>
      client.report(me, [], pausePacket('rfc7728', me, 'PAUSE', old, 0)),
    );
    expect([bob.rtp.length, bob.rtp[0].ssrc]).toEqual([50, ssrc]);
  });

  test('says PAUSED under the new SSRC if the API had paused it', () => {
    const { bob, ssrc } = moved((client, old) => client.room.rooms.setRoutePaused('room', 'bob', old, true));
    expect([bob.rtp, said(bob)[0]]).toMatchObject([[], { type: 'PAUSED', target: ssrc, id: 0 }]);
  });
});

test.each([
  ['a fast clock', (source) => Object.assign(source, { step: 200 })],
  ['a burst of earlier frames', (source) => Object.assign(source, { timestamp: source.timestamp + 40_000 })],
])('timestamps that outran the stored ones through %s do not go back after a restart', (_name, hurry) => {
  const room = new SimRoom({ mode: 'sfu', storing });
  const source = room.join('alice', pcmu()).stream();
  const bob = room.join('bob', pcmu());
  room.run(2000);
  hurry(source);
  room.run(20_000);
  const restored = room.restarted(2000);
  restored.clients.get('alice').stream({ sequence: source.sequence, timestamp: source.timestamp + 16_000 });
  restored.run(200);
  const [last, next] = [bob.rtp.at(-1), restored.clients.get('bob').rtp[0]];
  expect(next.ssrc).toBe(last.ssrc);
  expect((next.timestamp - last.timestamp) | 0).toBeGreaterThan(0);
});

test("audio that a translator first transcodes after a restart goes on from its source's numbers", () => {
  const room = new SimRoom({ storing });
  const source = room.join('alice', line('audio PORT RTP/AVPF 0 8', 'rtcp-mux')).stream({ sequence: 40_000 });
  const bob = room.join('bob', pcmu());
  room.run(1000);
  const restored = room.restarted(1000);
  restored.clients.get('alice').stream({ ...source, payloadType: 8, timestamp: source.timestamp + 8000 });
  restored.run(200);
  const [last, next] = [bob.rtp.at(-1), restored.clients.get('bob').rtp[0]];
  expect([next.ssrc, next.sequence]).toEqual([last.ssrc, last.sequence + 1]);
  expect(Math.abs(next.timestamp - last.timestamp - 8000)).toBeLessThanOrEqual(480);
});

test('a translator makes no report on transcoded audio that has been paused since before a restart', () => {
  const room = new SimRoom({ storing });
  const alice = room.join('alice', pcmu(PAUSE));
  alice.stream({ count: 10 });
  room.run(2000);
  const restored = room.restarted();
  const bob = restored.join('bob', pcma());
  restored.run(100);
  bob.report(9, [{ media: 1, highestSequence: 1009 }]);
  restored.run(200);
  const reports = restored.clients.get('alice').got('rr');
  expect(reports.filter(({ ssrc }) => ssrc === 9)).toMatchObject([{ blocks: [] }]);
});

test("Weir's RFC 8888 feedback takes over at once when the only reporting receiver pauses", () => {
  const room = new SimRoom();
  const [alice, bob] = ['alice', 'bob'].map((id) => room.join(id, pcmu('rtcp-fb:* ack ccfb')));
  room.join('carol', pcmu());
  alice.stream({ sequence: 0 });
  room.run(210);
  const blocks = [{ media: 1, beginSequence: 0, packets: bob.rtp.map(() => ({ ecn: 0, age: 1 })) }];
  bob.report(9, [], { type: 'ccfb', ssrc: 9, reportTime: 1, blocks });
  room.run(300);
  alice.clear();
  room.rooms.setRoutePaused('room', 'bob', 1, true);
  room.run(300);
  expect(alice.got('ccfb')[0].blocks).toMatchObject([{ beginSequence: blocks[0].packets.length }]);
});

test.each(['translator', 'sfu'])(
  'a trunk that is made again in a %s room costs a receiver no BYE and no pause',
  (mode) => {
    const { network, hub, east, link } = star(mode);
    hub.join('alice', pcmu()).stream();
    const [bob, carol] = ['bob', 'carol'].map((id) => east.join(id, pcmu()));
    network.run(500);
    east.rooms.setRoutePaused('room', 'carol', carol.rtp[0].ssrc, true);
    link(1, [key(20), key(21)]);
    network.run(100);
    carol.clear();
    network.run(1000);
    expect([bob.got('bye'), new Set(bob.rtp.map(({ ssrc }) => ssrc)).size, carol.rtp]).toEqual([[], 1, []]);
    expect(bob.rtp.at(-1).time).toBeGreaterThan(network.now - 50);
  },
);

test.each(['sfu', 'mixer'])('a hold in a %s room keeps the SSRC, unless the clock rate changes', (mode) => {
  const room = new SimRoom({ mode });
  room.join('alice', pcmu()).stream();
  const bob = room.join('bob', pcmu());
  const ssrcAfterHold = (media) => {
    bob.renegotiate(pcmu('inactive'));
    room.run(500);
    bob.renegotiate(media);
    room.run(500);
    return bob.rtp.at(-1).ssrc;
  };
  room.run(500);
  const [{ ssrc }] = bob.rtp;
  expect([ssrcAfterHold(pcmu()), bob.got('bye')]).toEqual([ssrc, []]);
  expect(ssrcAfterHold(opus())).not.toBe(ssrc);
});

test.each(MODES)('timestamps in a %s room go forward through a hold shorter than a packet', (mode) => {
  const room = new SimRoom({ mode });
  room.join('alice', pcmu()).stream();
  const media = (...more) => pcmu('ptime:60', ...more);
  const [bob] = ['bob', 'carol'].map((id) => room.join(id, media()));
  for (let hold = 0; hold < 12; hold++) {
    room.run(305);
    bob.renegotiate(media('inactive'));
    bob.renegotiate(media());
  }
  const steps = bob.rtp.slice(1).map(({ timestamp }, index) => (timestamp - bob.rtp[index].timestamp) | 0);
  expect(steps.length).toBeGreaterThan(40);
  expect(Math.min(...steps)).toBeGreaterThanOrEqual(160);
});

test.each(MODES)('unsubscribing in a %s room keeps the SSRC, its numbering and its pause', (mode) => {
  const room = new SimRoom({ mode });
  const alice = room.join('alice', ['a=group:BUNDLE a v', pcmu('mid:a'), vp8('mid:v')]);
  const bob = room.join('bob', ['a=group:BUNDLE a v', pcmu('mid:a', PAUSE), vp8('mid:v')]);
  const away = () => {
    for (const subscribe of [[], 'all']) {
      bob.set({ subscribe });
      room.run(1000);
    }
  };
  alice.stream();
  camera(alice, { ssrc: 2 });
  room.run(1000);
  away();
  const audio = bob.rtp.filter(({ payloadType }) => payloadType === 0);
  const [{ ssrc, sequence }] = audio;
  expect([bob.got('bye'), new Set(bob.rtp.map((packet) => packet.ssrc)).size]).toEqual([[], 2]);
  expect(audio.at(-1)).toMatchObject({ ssrc, sequence: (sequence + audio.length - 1) & 0xffff });
  expect(audio.at(-1).time).toBeGreaterThan(room.network.now - 50);
  bob.report(9, [], pausePacket('rfc7728', 9, 'PAUSE', ssrc, 0));
  room.run(100);
  away();
  expect(bob.stats().routes.find((route) => route.ssrc === ssrc).state).toBe('paused');
});

describe.each(['sfu', 'mixer'])(
  'in a %s room, a paused SSRC that another displaces on its m-line',
  (mode) => {
    function displaced() {
      const room = new SimRoom({ mode });
      const alice = room.join('alice', vp8('sendonly', PAUSE));
      const first = camera(alice, { ssrc: 1 });
      room.run(500);
      first.stop();
      alice.report(1, [], pausePacket('rfc7728', 1, 'PAUSED', 1, 40, first.sequence - 1));
      room.run(1000);
      alice.clear();
      camera(alice, { ssrc: 2 });
      room.network.every(1000, () => alice.report(2));
      room.join('bob', vp8('recvonly'));
      room.run(1000);
      const asked = () => [
        ...new Set(said(alice).flatMap(({ target, type, id }) => (target === 1 ? `${type} ${id}` : []))),
      ];
      return { room, alice, first, asked };
    }

    test('is asked to resume, with the PauseID that it names, and is then a source of its own', () => {
      const { room, alice, first, asked } = displaced();
      alice.report(1, [], pausePacket('rfc7728', 1, 'REFUSED', 1, 41));
      room.run(2000);
      expect(asked()).toEqual(['RESUME 40', 'RESUME 41']);
      camera(alice, { ssrc: 1, sequence: first.sequence });
      room.run(1000);
      const { routes } = room.clients.get('bob').stats();
      if (mode === 'sfu') expect(routes.map(({ source }) => source.ssrc).sort()).toEqual([1, 2]);
      expect(room.eventsOf('stream.resumed').map(({ ssrc }) => ssrc)).toContain(1);
    });

    test('is forgotten if it is never heard again', () => {
      const { room, alice, asked } = displaced();
      room.run(70_000);
      alice.clear();
      room.run(20_000);
      expect([asked(), alice.stats().streams, room.metric('weir_paused_streams')]).toMatchObject([
        [],
        [{ ssrc: 2 }],
        0,
      ]);
    });
  },
);

test("in a translator room, a paused SSRC that does not resume yields a leg's only slot to a new one", () => {
  const room = new SimRoom();
  const alice = room.join('alice', pcmu(PAUSE));
  alice.stream({ count: 20 });
  room.run(2000);
  const bob = room.join('bob', pcmu('mid:a'));
  asSlots(bob);
  alice.stream({ ssrc: 2 });
  room.run(10_000);
  expect(bob.stats().routes).toMatchObject([{ source: { ssrc: 2 } }]);
  expect(bob.rtp.at(-1).time).toBeGreaterThan(room.network.now - 50);
});
