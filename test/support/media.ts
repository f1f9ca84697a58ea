import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import { onTestFinished } from 'vitest';
import { requirePeer } from './peers.ts';
import { until } from './server.ts';

const SAMPLE_RATE = 8000;
const [WIDTH, HEIGHT] = [160, 120];
const FRAME_BYTES = (WIDTH * HEIGHT * 3) / 2;
/** Frames are numbered modulo this, by the brightness of their left half. */
export const FRAME_CYCLE = 25;
const PICTURE = `color=s=${WIDTH}x${HEIGHT}:r=25,format=yuv420p,geq=lum='if(lt(X,W/2),24+8*mod(N,${FRAME_CYCLE}),if(lt(Y,H/2),40,200))':cb=90:cr=170`;
/** No peer outlives this, whatever becomes of the test. */
const LIFETIME_S = 120;
const PATIENCE_MS = 45_000;

const ENCODERS = {
  opus: '-c:a libopus',
  pcmu: '-c:a pcm_mulaw -ar 8000',
  vp8: '-c:v libvpx -deadline realtime -g 10',
  h264: '-c:v libx264 -preset ultrafast -tune zerolatency -g 10',
};
const DECODERS = {
  opus: 'rtpopusdepay ! opusdec',
  pcmu: 'rtppcmudepay ! mulawdec',
  pcma: 'rtppcmadepay ! alawdec',
  vp8: 'rtpvp8depay ! vp8dec',
  h264: 'rtph264depay ! h264parse ! avdec_h264 max-threads=1',
};
const words = (text: string) => text.trim().split(/\s+/);

/** Runs a peer until the test ends. It writes decoded sound to descriptor 3, and pictures to 4. */
function launch(name: 'ffmpeg' | 'gst-launch-1.0', args: string[], input = '') {
  const child = spawn(requirePeer(name), args, {
    stdio: ['pipe', 'ignore', 'pipe', 'pipe', 'pipe'],
    timeout: LIFETIME_S * 1000,
    killSignal: 'SIGKILL',
  });
  const [log, sound, pictures] = [2, 3, 4].map((descriptor) => {
    const chunks: Buffer[] = [];
    child.stdio[descriptor].on('data', (chunk) => chunks.push(chunk));
    return chunks;
  });
  child.stdin.on('error', () => {}).end(input);
  const closed = once(child, 'close');
  const stop = async () => {
    child.kill('SIGKILL');
    await closed;
  };
  onTestFinished(stop);

  /** The next `bytes` of an output, in whole `unit`s. */
  async function take(chunks: Buffer[], bytes: number, unit: number) {
    const size = () => chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    const start = Math.ceil(size() / unit) * unit;
    const arrived = () => {
      if (child.exitCode !== null) throw new Error('It has exited');
      return size() >= start + bytes;
    };
    await until('decoded media', arrived, PATIENCE_MS).catch((error) => {
      throw new Error(`${name}: ${error.message}. ${Buffer.concat(log).toString().slice(-1000)}`);
    });
    return Buffer.concat(chunks).subarray(start, start + bytes);
  }

  return {
    stop,
    /** Describes the next second of sound. */
    listen: async () => describeSound(await take(sound, 2 * SAMPLE_RATE, 2)),
    /** The next second of sound, at 8 kHz. */
    record: async () =>
      Float32Array.from(
        new Int16Array(Uint8Array.from(await take(sound, 2 * SAMPLE_RATE, 2)).buffer),
        (x) => x / 32768,
      ),
    /** Describes the next frames. */
    async watch(count = FRAME_CYCLE) {
      const bytes = await take(pictures, count * FRAME_BYTES, FRAME_BYTES);
      return Array.from({ length: count }, (_, index) => describeFrame(bytes.subarray(index * FRAME_BYTES)));
    },
  };
}

interface Sending {
  audio?: 'opus' | 'pcmu';
  video?: 'vp8' | 'h264';
  frequency?: number;
  /** More options for each output. */
  options?: string;
}

/** ffmpeg sends a tone and numbered frames to a leg's `local`, with its own choice of ports and payload types. */
export function ffmpegSender(local, { audio, video, frequency = 440, options = '' }: Sending) {
  const host = isIPv6(local.address) ? `[${local.address}]` : local.address;
  const output = (input: number, codec: keyof typeof ENCODERS, port: number) =>
    `-map ${input} ${ENCODERS[codec]} -threads 1 ${options} -f rtp rtp://${host}:${port}`;
  return launch(
    'ffmpeg',
    words(`-v error -re -f lavfi -i sine=${frequency} ${video ? `-re -f lavfi -i ${PICTURE}` : ''}
      ${audio ? output(0, audio, local.port) : ''}
      ${video ? output(1, video, local.videoPort ?? local.port) : ''}`),
  );
}

/** GStreamer sends a tone as PCMA, in packets of 20 ms. */
export function gstreamerSender({ address, port }, frequency: number) {
  return launch(
    'gst-launch-1.0',
    words(`-q audiotestsrc is-live=true freq=${frequency} volume=0.2 samplesperbuffer=160
      ! audio/x-raw,rate=8000,channels=1 ! alawenc ! rtppcmapay ! udpsink host=${address} port=${port}`),
  );
}

/** ffmpeg opens a leg's `sdp`, with the demuxer and the decoders that ffplay uses. */
export function ffmpegPlayer({ sdp }) {
  const sound = `-map 0:a -ac 1 -ar ${SAMPLE_RATE} -flush_packets 1 -f s16le pipe:3`;
  const pictures = '-map 0:v -fps_mode passthrough -pix_fmt yuv420p -flush_packets 1 -f rawvideo pipe:4';
  const outputs = `${sdp.includes('m=audio') ? sound : ''} ${sdp.includes('m=video') ? pictures : ''}`;
  return launch(
    'ffmpeg',
    words(`-v warning -protocol_whitelist pipe,udp,rtp -f sdp -i pipe:0 ${outputs}`),
    sdp,
  );
}

/** GStreamer plays the first codec of each of a `codecs` leg's m-lines. */
export function gstreamerPlayer({ media }, { address, port }) {
  const branches = media.map(({ kind, codecs: [{ name, clockRate, payloadType }] }, index) => {
    const caps = `media=${kind},encoding-name=${name.toUpperCase()},clock-rate=${clockRate},payload=${payloadType}`;
    const raw =
      kind === 'audio'
        ? `audioconvert ! audioresample ! audio/x-raw,format=S16LE,channels=1,rate=${SAMPLE_RATE} ! fdsink fd=3`
        : 'video/x-raw,format=I420 ! fdsink fd=4';
    return `udpsrc address=${address} port=${port + 2 * index} caps=application/x-rtp,${caps}
      ! ${DECODERS[name.toLowerCase()]} ! ${raw} sync=false async=false`;
  });
  return launch('gst-launch-1.0', words(`-q ${branches.join(' ')}`));
}

/**
 * The frequency of a second of sound, and the share of its power that is at that frequency.
 * A piece that is missing, repeated or out of place shifts the phase, and lowers the share.
 */
function describeSound(bytes: Buffer) {
  const samples = Array.from({ length: SAMPLE_RATE }, (_, index) => bytes.readInt16LE(2 * index));
  const crossings = samples.filter((sample, index) => sample >= 0 && samples[index - 1] < 0).length;
  const frequency = Math.round(crossings / 10) * 10;
  const step = (2 * Math.PI * frequency) / SAMPLE_RATE;
  const along = (wave: (index: number) => number) =>
    samples.reduce((sum, sample, index) => sum + sample * wave(index), 0);
  const tone = along((index) => Math.sin(step * index)) ** 2 + along((index) => Math.cos(step * index)) ** 2;
  return { frequency, purity: (2 * tone) / SAMPLE_RATE / along((index) => samples[index]) };
}

/** A frame's number, and the largest error in the parts of it that never change. */
function describeFrame(frame: Buffer) {
  const luma = (x: number, y: number) => frame[y * HEIGHT * WIDTH + x * WIDTH];
  const chroma = (plane: number) => frame[WIDTH * HEIGHT * (1 + plane / 4 + 1 / 8) + WIDTH / 4];
  const errors = [luma(0.75, 0.25) - 40, luma(0.75, 0.75) - 200, chroma(0) - 90, chroma(1) - 170];
  return { number: Math.round((luma(0.25, 0.5) - 24) / 8), error: Math.max(...errors.map(Math.abs)) };
}
