import { execFileSync, spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { requirePeer } from './peers.ts';
import { scratchFolder } from './restarts.ts';

const BIG = { maxBuffer: 2 ** 28 };

/** What ffprobe finds in a file, without decoding it. Times are in ms. */
export function probe(path: string) {
  const entries =
    'format=duration:stream=codec_name,width,height,r_frame_rate:packet=codec_type,pts,duration,size,flags';
  const args = ['-v', 'quiet', '-show_entries', entries, '-of', 'json=c=1', path];
  const { format, streams, packets } = JSON.parse(String(execFileSync(requirePeer('ffprobe'), args, BIG)));
  const of = (kind: string) =>
    packets
      .filter(({ codec_type }) => codec_type === kind)
      .map(({ pts, duration, size, flags }) => ({
        time: pts,
        duration,
        size: Number(size),
        key: flags[0] === 'K',
      }));
  const codecs = streams.map(({ codec_name }) => codec_name);
  return { duration: 1000 * format.duration, codecs, streams, audio: of('audio'), video: of('video') };
}

/** Runs ffmpeg, and returns its output. Any error in its log fails the test. */
export function ffmpeg(args: string): Buffer {
  const { stdout, stderr } = spawnSync(requirePeer('ffmpeg'), `-v error ${args}`.split(/\s+/), BIG);
  if (stderr.length > 0) throw new Error(`ffmpeg ${args}: ${stderr}`);
  return stdout;
}

/** The checksum of each picture that ffmpeg decodes from a file. */
export function pictures(path: string): string[] {
  const sums = ffmpeg(
    `-i ${path} -map 0:v -fps_mode passthrough -enc_time_base 1:1000 -autoscale 0 -f framecrc -`,
  );
  return String(sums).match(/0x[0-9a-f]{8}/g) ?? [];
}

/** The loudness of each 20 ms that ffmpeg decodes from a file, from 0 to 1. */
export function loudness(path: string): number[] {
  const samples = new Float32Array(
    Uint8Array.from(ffmpeg(`-i ${path} -map 0:a -ac 1 -ar 8000 -f f32le -`)).buffer,
  );
  return Array.from({ length: Math.floor(samples.length / 160) }, (_, frame) =>
    Math.sqrt(samples.subarray(160 * frame, 160 * (frame + 1)).reduce((sum, x) => sum + x * x, 0) / 160),
  );
}

/** Saves one of a recording's `files` from a server, and returns its path. */
export async function download(weir: { url: string }, { url }: { url: string }) {
  const response = await fetch(weir.url + url);
  if (!response.ok) throw new Error(`GET ${url}: ${response.status}`);
  const path = join(scratchFolder(), basename(url));
  writeFileSync(path, Buffer.from(await response.arrayBuffer()));
  return path;
}
