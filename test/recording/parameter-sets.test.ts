import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ffmpeg, pictures, probe } from '../support/recordings.ts';
import { scratchFolder } from '../support/restarts.ts';
import { star } from '../support/sim-cascade.ts';
import { line, SimRoom } from '../support/sim-room.ts';
import { record } from './rig.ts';

const X265 = 'libx265 -preset ultrafast -x265-params log-level=none:keyint=25:scenecut=0';
const ENCODERS = {
  H264: 'libx264 -preset veryfast -g 25 -sc_threshold 0',
  H265: `${X265}:open-gop=0`,
};

/**
 * Sends four seconds of ffmpeg's video, with a key frame each second, and its parameter sets only once. Frames
 * whose numbers are in `lost` are not sent.
 */
function sendVideo(room, codec: string, encoder: string, lost: number[] = []) {
  const path = join(scratchFolder(), 'original.nut');
  ffmpeg(`-f lavfi -i testsrc=s=68x38:r=25:d=4 -pix_fmt yuv420p -c:v ${encoder} ${path}`);
  const bytes = ffmpeg(`-i ${path} -map 0 -c copy -bsf dump_extra -f data -`).toString('latin1');
  const typeOf = ([first]) => (codec === 'H264' ? first & 0x1f : first >> 1);
  const isSlice = (unit) => typeOf(unit) < (codec === 'H264' ? 6 : 32);
  const isSet = (unit) => [7, 8, 32, 33, 34].includes(typeOf(unit)) && !isSlice(unit);
  const units = bytes
    .split(/\0{2,}\cA/)
    .map((unit) => Buffer.from(unit, 'latin1'))
    .filter(({ length }) => length > 0 && length < 1400);
  const { video } = probe(path);
  const client = room.join('camera', line('video PORT RTP/AVP 96', 'rtcp-mux', `rtpmap:96 ${codec}/90000`));
  let [frame, sequence] = [0, 0];
  const stop = room.network.every(40, () => {
    const timestamp = (3600 * video[frame].time) / video[frame].duration;
    for (const payload of units.splice(0, units.findIndex(isSlice) + 1)) {
      if (isSet(payload) && frame > 0) continue;
      const packet = { ssrc: 1, payloadType: 96, sequence: sequence++, timestamp, payload };
      if (!lost.includes(frame)) client.sendRtp({ ...packet, marker: isSlice(payload) });
    }
    if (++frame === video.length) stop();
  });
  return { client, original: pictures(path) };
}

describe.each(Object.entries(ENCODERS))('%s whose parameter sets came once', (codec, encoder) => {
  test.each(['sfu', 'translator'])('is recorded from the next key frame in a %s room', async (mode) => {
    const room = new SimRoom({ mode });
    const { original } = sendVideo(room, codec, encoder);
    room.run(500);
    const recording = record(room);
    room.run(4000);
    expect(pictures((await recording.stop())[0].path)).toEqual(original.slice(25));
    expect(recording.skipped).toEqual([]);
  });

  test('is recorded from the kept frames if no key frame comes in time', async () => {
    const room = new SimRoom({ mode: 'sfu' });
    const { original } = sendVideo(room, codec, encoder.replace('25', '100'));
    room.run(1100);
    const recording = record(room);
    room.run(3500);
    expect(pictures((await recording.stop())[0].path)).toEqual(original);
  });

  test('is recorded from another relay of a translator room', async () => {
    const { network, hub, east } = star('translator');
    const { original } = sendVideo(east, codec, encoder);
    network.run(500);
    const recording = record(hub);
    network.run(4000);
    expect(pictures((await recording.stop())[0].path)).toEqual(original.slice(25));
  });

  test('goes on after a mute in a translator room', async () => {
    const room = new SimRoom();
    const recording = record(room);
    const { client, original } = sendVideo(room, codec, encoder);
    for (const mute of [false, true, false]) {
      client.set({ mute });
      room.run(1400);
    }
    expect(pictures((await recording.stop())[0].path).slice(-25)).toEqual(original.slice(75));
  });

  test('is reported, if they were lost', async () => {
    const room = new SimRoom();
    sendVideo(room, codec, encoder, [0]);
    room.run(500);
    const recording = record(room);
    room.run(4000);
    expect(await recording.stop()).toEqual([]);
    expect(recording.skipped).toEqual([{ leg: 'camera', codec: codec.toLowerCase(), reason: 'undecodable' }]);
  });
});

test.each([
  ['H265', 'open groups of pictures', `${X265}:open-gop=1:bframes=3:temporal-layers=1`],
  ['H264', 'recovery points alone', 'libx264 -tune zerolatency -threads 1 -g 25 -intra-refresh 1'],
])('%s with %s goes on after a loss', async (codec, _, encoder) => {
  const room = new SimRoom();
  const recording = record(room);
  const { original } = sendVideo(room, codec, encoder, [35]);
  room.run(4500);
  const decoded = pictures((await recording.stop())[0].path);
  expect(decoded.slice(0, 30)).toEqual(original.slice(0, 30));
  expect(decoded.slice(-25)).toEqual(original.slice(75));
});
