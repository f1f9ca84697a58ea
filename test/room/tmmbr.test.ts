import { describe, expect, test, vi } from 'vitest';
import { tmmbrPacket } from '../support/pause-endpoints.ts';
import { encoder, joinFollower, joinSimulcast, joinViewer } from '../support/sim-congestion.ts';
import { SimRoom, vp8 } from '../support/sim-room.ts';
import { readVp8, runs } from '../support/sim-video.ts';
import { caller } from './mixer/rig.ts';

vi.setConfig({ testTimeout: 60_000 });

const TMMBR = 'rtcp-fb:* ccm tmmbr';
const PHONE = 0xf0;

/** Has a client report each second, with no blocks and so no congestion feedback, until `hush()`. */
function asPhone(client, kind = 'video') {
  const { room } = client;
  const route = () => client.stats().routes.find((each) => each.kind === kind);
  return Object.assign(client, {
    route,
    hush: room.network.every(1000, () => client.report(PHONE)),
    limit(bitrate, overhead = 40) {
      const entries = [{ ssrc: route().ssrc, bitrate, overhead }];
      client.report(PHONE, [], { type: 'tmmbr', ssrc: PHONE, entries });
    },
    told: () => client.got('tmmbn').map(({ entries }) => entries.map(({ bitrate }) => bitrate)),
    /** The kbit/s of the next `ms`, with IP and UDP headers. */
    measure(ms = 4000) {
      client.rtp.length = 0;
      room.run(ms);
      return client.rtp.reduce((sum, { bytes }) => sum + 8 * (bytes.length + 28), 0) / ms;
    },
    /** The width, and the highest temporal layer, of the next two seconds. */
    picture() {
      client.measure(2000);
      const packets = client.rtp.filter(({ payloadType }) => payloadType === 96).map(readVp8);
      return [...runs(packets.map(({ width }) => width)), Math.max(...packets.map((each) => each.temporal))];
    },
  });
}

function videoCall({ mode = 'sfu', attributes = [TMMBR], join = joinSimulcast } = {}) {
  const room = new SimRoom({ mode });
  const phone = asPhone(room.join('phone', vp8('recvonly', ...attributes)));
  const sender = join(room, 'sender');
  room.run(3000);
  return { room, phone, sender };
}

/** One video of 1 Mbit/s. If it `obeys`, it confirms and follows a TMMBR. */
const joinCamera =
  ({ attributes = [], layered = false, obeys = false } = {}) =>
  (room, id) => {
    const client = room.join(id, vp8('sendonly', ...attributes));
    client.onRtcp = ({ packets }) => {
      for (const { ssrc, entries } of packets.filter(({ type }) => obeys && type === 'tmmbr')) {
        video.active = entries[0].bitrate > 0;
        video.bitrate = Math.min(1_000_000, entries[0].bitrate);
        client.report(1, [], { type: 'tmmbn', ssrc: 1, entries: [{ ...entries[0], ssrc }] });
      }
    };
    const video = encoder(client, { ssrc: 1, bitrate: 1_000_000, layered });
    const asked = () => client.got('tmmbr').map(({ entries }) => entries[0].bitrate);
    return Object.assign(client, { asked });
  };

describe.each(['sfu', 'mixer'])('simulcast in a %s room', (mode) => {
  test.each([
    [2_000_000, [1280, 2]],
    [1_200_000, [1280, 1]],
    [600_000, [640, 2]],
    [400_000, [640, 1]],
    [200_000, [320, 2]],
    [120_000, [320, 1]],
  ])('a limit of %i is confirmed, and gets the best layers within it', (bitrate, picture) => {
    const { room, phone } = videoCall({ mode });
    phone.limit(bitrate);
    room.run(500);
    expect(phone.got('tmmbn')).toMatchObject([
      { ssrc: phone.route().ssrc, entries: [{ ssrc: PHONE, bitrate, overhead: 40 }] },
    ]);
    expect(phone.measure()).toBeLessThan(bitrate / 1000);
    expect(phone.picture()).toEqual(picture);
    expect(phone.route().bitrateLimit).toBe(bitrate);
    expect(phone.stats().congestion).toBeUndefined();
  });
});

describe('video', () => {
  test('a limit that nothing fits gets the least there is, not a black screen', () => {
    const { room, phone } = videoCall();
    phone.limit(10_000);
    room.run(500);
    expect([phone.picture(), phone.route().state, phone.told()]).toEqual([[320, 0], 'playing', [[10_000]]]);
  });

  test('a higher limit is confirmed at once, and used after the hold-off', () => {
    const { room, phone } = videoCall();
    phone.limit(200_000);
    room.run(5000);
    phone.limit(4_000_000);
    room.run(900);
    expect(phone.told()).toEqual([[200_000], [4_000_000]]);
    expect(phone.route()).toMatchObject({ bitrateLimit: 200_000, layer: { spatial: 0 } });
    room.run(2000);
    expect([phone.picture(), phone.route().bitrateLimit]).toEqual([[1280, 2], 4_000_000]);
  });

  test.each(['says BYE', 'times out'])('a limit ends when its owner %s', (how) => {
    const { room, phone } = videoCall();
    room.network.every(1000, () => phone.report(PHONE + 1));
    phone.limit(200_000);
    room.run(3000);
    phone.hush();
    if (how === 'says BYE') phone.report(PHONE, [], { type: 'bye', ssrcs: [PHONE] });
    room.run(how === 'says BYE' ? 3000 : 40_000);
    expect(phone.told()).toEqual([[200_000], []]);
    expect([phone.picture(), phone.route().bitrateLimit]).toEqual([[1280, 2], undefined]);
  });

  test('a limit ends when a renegotiation takes TMMBR away', () => {
    const { room, phone } = videoCall();
    phone.limit(200_000);
    room.run(1000);
    phone.renegotiate(vp8('recvonly'));
    room.run(1000);
    expect([phone.picture(), phone.route().bitrateLimit]).toEqual([[1280, 2], undefined]);
  });

  test('the TMMBR that ends a pause is the limit from the first packet on', () => {
    const { room, phone } = videoCall();
    for (const bitrate of [120_000, 0]) {
      phone.limit(bitrate);
      room.run(300);
    }
    expect(phone.measure(200)).toBe(0);
    phone.limit(800_000);
    expect([phone.picture(), phone.told()]).toEqual([
      [640, 2],
      [[120_000], [0], [800_000]],
    ]);
  });

  test('beside `ccm pause`, a TMMBR limits and never pauses', () => {
    const { room, phone } = videoCall({ attributes: [TMMBR, 'rtcp-fb:* ccm pause'] });
    phone.limit(0);
    room.run(500);
    expect([phone.picture(), phone.told()]).toEqual([[320, 0], [[0]]]);
  });

  test('a TMMBR that was not negotiated is a counted drop', () => {
    const { phone } = videoCall({ attributes: [] });
    phone.limit(200_000);
    expect([phone.picture(), phone.told()]).toEqual([[1280, 2], []]);
    expect(phone.stats().drops).toEqual({ 'pause-not-negotiated': 1 });
  });

  test('the lower of a limit and a narrow link binds', () => {
    const room = new SimRoom({ mode: 'sfu' });
    const viewer = asPhone(joinViewer(room, 'viewer', 'ccfb', { attributes: [TMMBR] }));
    joinSimulcast(room, 'sender');
    room.run(3000);
    viewer.limit(700_000);
    viewer.downlink.set({ delay: 50, rate: 280_000, queue: 300 });
    room.run(10_000);
    expect(viewer.picture()[0]).toBe(320);
    viewer.downlink.set({ delay: 50, rate: 5_000_000, queue: 300 });
    room.run(30_000);
    expect(viewer.picture()).toEqual([640, 2]);
  });
});

describe('a single video', () => {
  test('from a sender that cannot be slowed is thinned, or else sent as it is', () => {
    const pictures = [true, false].map((layered) => {
      const { room, phone } = videoCall({ join: joinCamera({ layered }) });
      phone.limit(500_000);
      room.run(500);
      return Math.round(phone.measure() / 100) * 100;
    });
    expect(pictures).toEqual([400, 1000]);
  });

  test('is slowed by REMB for its one viewer, and not for one of two', () => {
    const { room, phone, sender } = videoCall({ join: (...to) => joinFollower(...to, { audio: false }) });
    phone.limit(400_000);
    room.run(1000);
    expect(sender.video.bitrate).toBe(380_000);
    room.join('other', vp8('recvonly'));
    room.run(1000);
    expect(sender.video.bitrate).toBe(1_500_000);
  });

  test('is slowed by one TMMBR, and is thinned only until it has slowed', () => {
    const join = joinCamera({ attributes: [TMMBR], layered: true, obeys: true });
    const { room, phone, sender } = videoCall({ join });
    phone.limit(400_000);
    room.run(6000);
    expect([phone.picture(), sender.asked()]).toEqual([[640, 2], [380_000]]);
    room.join('other', vp8('recvonly'));
    room.run(5000);
    expect(sender.asked()).toEqual([380_000, 1_000_000_000 - (1_000_000_000 % 2 ** 13)]);
  });

  test('is asked again each second until its sender confirms', () => {
    const { room, phone, sender } = videoCall({ join: joinCamera({ attributes: [TMMBR] }) });
    phone.limit(400_000);
    room.run(2500);
    expect(sender.asked()).toEqual([380_000, 380_000, 380_000]);
  });

  test('stays paused though its limit is lifted, and is limited again when it resumes', () => {
    const { room, phone, sender } = videoCall({ join: joinCamera({ attributes: [TMMBR], obeys: true }) });
    for (const bitrate of [400_000, 0]) {
      phone.limit(bitrate);
      room.run(5000);
    }
    expect(sender.asked().slice(sender.asked().indexOf(0))).toEqual([0]);
    phone.limit(200_000);
    room.run(3000);
    expect(sender.asked().at(-1)).toBe(190_000);
  });
});

describe('audio', () => {
  function audioCall(mode, codec, attributes = []) {
    const room = new SimRoom({ mode });
    const phone = asPhone(caller(room, 'phone', codec, { attributes: [TMMBR, ...attributes] }), 'audio');
    const other = caller(room, 'other', codec, { attributes });
    caller(room, 'speaker', 'pcma').hum(440);
    room.run(1000);
    return { room, phone, other };
  }

  /** The kbit/s that a leg gets with no TMMBR, having signalled this `maxaveragebitrate`. */
  function rateAt(mode, bitrate, attributes) {
    const { room, phone } = audioCall(mode, 'opus', [...attributes, `fmtp:111 maxaveragebitrate=${bitrate}`]);
    room.run(2000);
    return phone.measure();
  }

  test.each([
    ['mixer', 48_000, 40, [], 32_000],
    ['mixer', 40_000, 40, [], 24_000],
    ['mixer', 40_000, 60, [], 16_000],
    ['mixer', 24_000, 40, ['ptime:40'], 16_000],
    ['mixer', 1000, 40, [], 8000],
    ['sfu', 30_000, 40, [], 12_000],
  ])(
    'in a %s room, %i bit/s with %i bytes a packet %j leave Opus %i',
    (mode, limit, overhead, more, opus) => {
      const { room, phone } = audioCall(mode, 'opus', more);
      phone.limit(limit, overhead);
      room.run(2000);
      expect(phone.measure() / rateAt(mode, opus, more)).toBeCloseTo(1, 1);
      expect([phone.told(), phone.route().bitrateLimit]).toEqual([[[limit]], limit]);
    },
  );

  test('only the leg that asked is slowed, and only until it raises its limit', () => {
    const { room, phone, other } = audioCall('mixer', 'opus');
    const sizes = () => {
      room.run(3000);
      return [phone, other].map(({ rtp }) => rtp.at(-1).payload.length);
    };
    phone.limit(24_000);
    const [slow, full] = sizes();
    expect(slow).toBeLessThan(full / 2);
    phone.limit(100_000);
    expect(new Set(sizes()).size).toBe(1);
    expect(room.metric('weir_audio_encoders')).toBe(3);
  });

  test('a codec of one rate goes on as it was', () => {
    const { phone } = audioCall('mixer', 'pcmu');
    phone.limit(30_000);
    // 64 kbit/s, and 50 times 44 bytes of headers with one CSRC.
    expect([phone.measure(), phone.told()]).toEqual([81.6, [[30_000]]]);
  });
});

test('a translator answers no limit itself', () => {
  const { room, phone } = videoCall({ mode: 'translator', join: joinCamera() });
  phone.report(PHONE, [], tmmbrPacket(PHONE, 1, 200_000));
  room.run(1000);
  expect([phone.told(), phone.route().bitrateLimit]).toEqual([[], undefined]);
});
