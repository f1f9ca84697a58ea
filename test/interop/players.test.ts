import { setTimeout } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { FRAME_CYCLE, ffmpegPlayer, ffmpegSender, gstreamerPlayer } from '../support/media.ts';
import { reservePorts, startServer, type TestServer, udpClient, until } from '../support/server.ts';
import { dissect } from '../support/tshark.ts';

let weir: TestServer;
beforeAll(async () => {
  weir = await startServer();
});
afterAll(() => weir.stop());

/** A room of `codecs` legs, each with four ports: RTP and RTCP for audio and for video. */
async function openRoom(server = weir, address = '127.0.0.1') {
  const room = await server.createRoom();
  const ports = await reservePorts();
  let joined = 0;
  const nextRemote = () => ({ address, port: ports.first + 4 * joined++ });
  return {
    room,
    publish: (body) => server.createLeg(room, body),
    async view(player, body) {
      const remote = nextRemote();
      const leg = await server.createLeg(room, { remote, ...body });
      return { leg, ...player(leg, remote) };
    },
    /** A leg whose ports only record. */
    async tap(body) {
      const remote = nextRemote();
      const clients = await Promise.all(
        [0, 1, 2, 3].map((offset) => udpClient({ address, port: remote.port + offset })),
      );
      const leg = await server.createLeg(room, { remote, ...body });
      return { leg, received: clients.map(({ received }) => received) };
    },
  };
}

async function expectTone(player, frequency = 440) {
  // The first second may hold the decoder's start.
  await player.listen();
  const sound = await player.listen();
  expect(sound.frequency).toBe(frequency);
  expect(sound.purity).toBeGreaterThan(0.95);
}

async function expectPictures(player) {
  // A decoder that starts between key frames may show anything until the next.
  await player.watch();
  const frames = await player.watch();
  const inOrder = frames.map((_, index) => (frames[0].number + index) % FRAME_CYCLE);
  expect(frames.map(({ number }) => number)).toEqual(inOrder);
  expect(Math.max(...frames.map(({ error }) => error))).toBeLessThan(8);
}

const expectBoth = (player) => Promise.all([expectTone(player), expectPictures(player)]);

test.each([
  ['opus', 'vp8', ['-d', 'rtp.pt==111,opus', '-d', 'rtp.pt==96,vp8']],
  // tshark warns of every H.264 slice that it cannot decode it, so that payload is left to the players.
  ['pcmu', 'h264', []],
])(
  '%s and %s from ffmpeg play in ffmpeg and GStreamer, and are sound to tshark',
  async (audio, video, args) => {
    const { room, view, tap } = await openRoom();
    const codecs = [audio, video];
    const [sender, watcher] = [await tap({ codecs }), await tap({ codecs })];
    const players = [await view(ffmpegPlayer, { codecs }), await view(gstreamerPlayer, { codecs })];
    ffmpegSender(sender.leg.local, { audio, video });
    await Promise.all(players.map(expectBoth));

    await until("Weir's reports to the sender", () => sender.received[1].length && sender.received[3].length);
    const { streams, drops } = await weir.stats(room, sender.leg.id);
    expect(streams.map(({ codec, lost }) => [codec, lost]).sort()).toEqual(codecs.map((c) => [c, 0]).sort());
    expect(drops).toEqual({});

    await weir.delete(`/v1/rooms/${room}`);
    const sent = [...sender.received, ...watcher.received].flat();
    const { frames, problems } = await dissect(sent, { args, fields: ['rtcp.pt', 'rtp.p_type'] });
    expect(problems).toEqual([]);
    const seen = (field) => [...new Set(frames.flatMap((frame) => frame[field]))];
    expect(seen('rtp.p_type')).toHaveLength(2);
    expect(seen('rtcp.pt')).toEqual(expect.arrayContaining(['200', '201', '202']));
  },
);

test('a viewer that leaves does not stop the other', async () => {
  const { room, publish, view } = await openRoom();
  const codecs = ['pcmu'];
  const [leaver, stayer] = [await view(ffmpegPlayer, { codecs }), await view(ffmpegPlayer, { codecs })];
  ffmpegSender((await publish({ codecs })).local, { audio: 'pcmu' });
  await Promise.all([leaver.listen(), stayer.listen()]);
  // ffmpeg stops at any BYE, and Weir has one to send only for a viewer that has reported.
  // ffmpeg sends no reports itself.
  const [{ ssrc }] = (await weir.stats(room, leaver.leg.id)).routes;
  const report = writeRtcp([{ type: 'rr', ssrc: (ssrc + 1) >>> 0, blocks: [] }]);
  const reportsHeard = () => weir.metric('weir_packets_total', { direction: 'in', kind: 'rtcp' });
  const before = await reportsHeard();
  (await udpClient()).send(report, leaver.leg.local.rtcpPort);
  await expect.poll(reportsHeard).toBeGreaterThan(before);

  await leaver.stop();
  await weir.delete(`/v1/rooms/${room}/legs/${leaver.leg.id}`);
  await expectTone(stayer);
});

test.each([
  ['ahead', 1000, 20_000],
  ['behind', 20_000, 1000],
])('a restarted ffmpeg is heard again, with its sequence numbers %s', async (_, before, after) => {
  const { publish, view } = await openRoom();
  const codecs = ['pcmu'];
  const players = [await view(ffmpegPlayer, { codecs }), await view(gstreamerPlayer, { codecs })];
  const { local } = await publish({ codecs });
  const first = ffmpegSender(local, { audio: 'pcmu', options: `-seq ${before}` });
  await Promise.all(players.map((player) => player.listen()));

  await first.stop();
  // As long as a person takes to run the command again.
  await setTimeout(1200);
  ffmpegSender(local, { audio: 'pcmu', frequency: 880, options: `-seq ${after}` });
  await Promise.all(players.map((player) => expectTone(player, 880)));
});

test('media flows over IPv6', async () => {
  const { publish, view } = await openRoom(await startServer({ args: ['--media-address=::1'] }), '::1');
  const codecs = ['opus', 'vp8'];
  const player = await view(ffmpegPlayer, { codecs });
  ffmpegSender((await publish({ codecs })).local, { audio: 'opus', video: 'vp8' });
  await expectBoth(player);
});

test.each([
  // ffmpeg cuts PCMU as its source does: 1024 samples at 44.1 kHz.
  ['pcmu', 23.2, 10, 60],
  ['opus', 120, 20, 40],
  // It marks every Opus packet.
  ['opus', 60, 20, 120],
  ['opus', 20, 40, 60],
])('%s of %d ms, repacketised to %i and %i ms, still decodes', async (audio, sent, short, long) => {
  const options = audio === 'opus' ? `-frame_duration ${sent}` : '';
  const { room, publish, view } = await openRoom();
  const codecs = [audio];
  const players = [
    await view(ffmpegPlayer, { codecs, ptime: short }),
    await view(gstreamerPlayer, { codecs, ptime: long }),
  ];
  ffmpegSender((await publish({ codecs })).local, { audio, options });
  await Promise.all(players.map((player) => expectTone(player)));

  const stats = await Promise.all(players.map(({ leg }) => weir.stats(room, leg.id)));
  for (const [index, ptime] of [short, long].entries()) {
    // A stall sends a packet out short, so on a loaded machine the mean duration is a little low.
    const duration = sent / stats[index].routes[0].repacketised.ratio;
    expect(duration).toBeGreaterThan(0.6 * ptime);
    expect(duration).toBeLessThan(1.1 * ptime);
  }
});
