import { expect, test } from 'vitest';
import { eventually, SMALL, useBrowser } from '../support/browser.ts';
import { download, ffmpeg, loudness, pictures, probe } from '../support/recordings.ts';
import { scratchFolder } from '../support/restarts.ts';
import { startServer } from '../support/server.ts';

const browser = useBrowser();

test("Chromium's VP8, VP9 and AV1 play from their files in ffmpeg and in Chromium", async () => {
  const weir = await startServer({ args: [`--recordings=${scratchFolder()}`] });
  const room = await weir.createRoom({ mode: 'sfu' });
  const codecs = new Map();
  for (const codec of ['VP8', 'VP9', 'AV1']) {
    const editOffer = [new RegExp(`(rtpmap:\\d+ )(?!${codec}|rtx)\\w+/90000`, 'g'), '$1unknown/90000'];
    codecs.set(
      (await browser.join(weir, room, { video: SMALL, tone: 440, editOffer })).id,
      codec.toLowerCase(),
    );
  }
  const { id } = await weir.post('/v1/recordings', { room });
  const isLongEnough = ({ files }) => files.length === 3 && files.every(({ duration }) => duration > 2);
  await eventually('three files', () => weir.get(`/v1/recordings/${id}`), isLongEnough);
  const { files } = await weir.post(`/v1/recordings/${id}/stop`);
  await weir.delete(`/v1/rooms/${room}`);

  const page = await browser.blank(weir.url);
  for (const file of files) {
    const path = await download(weir, file);
    const { streams, video } = probe(path);
    expect(streams).toMatchObject([
      { codec_name: codecs.get(file.leg), width: 160, height: 90 },
      { codec_name: 'opus' },
    ]);
    expect(pictures(path)).toHaveLength(video.length);
    expect(Math.max(...loudness(path))).toBeGreaterThan(0.05);
    const played = await page.evaluate(async (src) => {
      const player = Object.assign(document.createElement('video'), { src, muted: true });
      document.body.append(player);
      player.currentTime = 1;
      player.playbackRate = 4;
      await player.play();
      await new Promise((onended) => Object.assign(player, { onended, onerror: onended }));
      const { error, duration, videoWidth, webkitDecodedFrameCount, webkitAudioDecodedByteCount } = player;
      return {
        error: error?.message,
        duration,
        videoWidth,
        decoded: webkitDecodedFrameCount > 1 && webkitAudioDecodedByteCount > 0,
      };
    }, file.url);
    expect(played).toEqual({
      error: undefined,
      duration: expect.closeTo(file.duration, 0),
      videoWidth: 160,
      decoded: true,
    });
  }
});

test('VP9 with spatial layers decodes to its largest pictures alone, in both decoders of ffmpeg', async () => {
  const weir = await startServer({ args: [`--recordings=${scratchFolder()}`] });
  const room = await weir.createRoom({ mode: 'sfu' });
  const { id } = await weir.post('/v1/recordings', { room });
  const video = { width: 640, height: 360, fps: 10 };
  await browser.join(weir, room, {
    video,
    options: { video: { codec: 'vp9', scalabilityMode: 'L2T3_KEY' } },
  });
  const isLongEnough = ({ files }) => files[0]?.duration > 2;
  await eventually('a file', () => weir.get(`/v1/recordings/${id}`), isLongEnough);
  const path = await download(weir, (await weir.post(`/v1/recordings/${id}/stop`)).files[0]);
  for (const decoder of ['vp9', 'libvpx-vp9']) {
    const frames = ffmpeg(
      `-c:v ${decoder} -i ${path} -fps_mode passthrough -enc_time_base 1:1000 -autoscale 0 -f framecrc -`,
    );
    const sizes = [...String(frames).matchAll(/(\d+), 0x/g)].map(([, bytes]) => Number(bytes));
    expect(sizes).toHaveLength(probe(path).video.length);
    expect(sizes.at(-1)).toBe(1.5 * video.width * video.height);
  }
});

test('the conference page says that the call is being recorded, to those present and those who join', async () => {
  const weir = await startServer({ args: [`--recordings=${scratchFolder()}`] });
  const room = await weir.createRoom({ id: 'main', mode: 'sfu' });
  const { link } = await weir.post(`/v1/rooms/${room}/tokens`, { allow: ['watch'], name: 'Viewer' });
  const enter = async () => {
    const page = await browser.open(weir.url + link);
    await page.getByRole('button', { name: 'Join the call' }).click();
    await page.getByText(/Only you|people/).waitFor();
    return page.getByText('This call is being recorded');
  };
  const first = await enter();
  expect(await first.isVisible()).toBe(false);
  const { id } = await weir.post('/v1/recordings', { room });
  await first.waitFor();
  await (await enter()).waitFor();
  await weir.post(`/v1/recordings/${id}/stop`);
  await first.waitFor({ state: 'hidden' });
});
