import { spawn } from 'node:child_process';
import { expect, onTestFinished, test } from 'vitest';
import { requirePeer } from '../support/peers.ts';
import { startServer, udpClient, udpPair, until } from '../support/server.ts';
import { runs } from '../support/sim-video.ts';

function ffmpeg(command, input = '') {
  const child = spawn(requirePeer('ffmpeg'), ['-hide_banner', '-nostats', ...command.split(' ')]);
  const output = { log: '' };
  child.stdin.end(input);
  child.stdout.resume();
  child.stderr.on('data', (text) => (output.log += text));
  onTestFinished(() => void child.kill('SIGKILL'));
  return output;
}

const sdp = (port, codec, ...attributes) =>
  [
    ...[
      'v=0',
      'o=- 1 1 IN IP4 127.0.0.1',
      's=-',
      'c=IN IP4 127.0.0.1',
      't=0 0',
      `m=video ${port} RTP/AVP 96`,
    ],
    ...[`rtpmap:96 ${codec}/90000`, 'fmtp:96 packetization-mode=1', ...attributes].map((text) => `a=${text}`),
    '',
  ].join('\r\n');

test.each([
  ['VP8', '-c:v libvpx -deadline realtime -lag-in-frames 0'],
  ['H264', '-c:v libx264 -preset ultrafast -tune zerolatency'],
])(
  "ffmpeg decodes ffmpeg's %s simulcast through an sfu room, across switches down and up",
  { timeout: 90_000 },
  async (codec, encoder) => {
    const server = await startServer();
    const room = await server.createRoom({ mode: 'sfu' });

    // ffmpeg sends each layer from a socket of its own, so one socket gathers them.
    const gatherer = await udpPair();
    const sender = await udpClient();
    const layers = ['sendonly', 'rtcp-mux', 'ssrc-group:SIM 1 2', 'ssrc:1 cname:a', 'ssrc:2 cname:a'];
    const publisher = await server.createLeg(room, { sdp: sdp(sender.port, codec, ...layers) });
    for (const { socket } of [gatherer.rtp, gatherer.rtcp])
      socket.on('message', (packet) => sender.send(packet, publisher.local.port));
    const output = (size, ssrc) =>
      `-s ${size} -pix_fmt yuv420p ${encoder} -g 10 -threads 1 -payload_type 96 -ssrc ${ssrc} -f rtp rtp://127.0.0.1:${gatherer.rtp.port}`;
    ffmpeg(`-re -t 80 -f lavfi -i testsrc=size=160x96:rate=15 ${output('80x48', 1)} ${output('160x96', 2)}`);

    const ports = await udpPair();
    ports.rtp.close();
    ports.rtcp.close();
    const viewer = await server.createLeg(room, { sdp: sdp(ports.rtp.port, codec, 'recvonly') });
    const input =
      '-protocol_whitelist pipe,udp,rtp -localaddr 127.0.0.1 -analyzeduration 500000 -threads 1 -f sdp -i pipe:0';
    const decoder = ffmpeg(
      `-loglevel level+info ${input} -vf showinfo -vsync passthrough -enc_time_base 1:90000 -f null -`,
      sdp(ports.rtp.port, codec),
    );
    const widths = () => [...decoder.log.matchAll(/ n: *\d+ .* s:(\d+)x/g)].map(([, width]) => Number(width));
    const playsAt = (width) =>
      until(
        `twelve frames ${width} wide`,
        () =>
          widths()
            .slice(-12)
            .filter((each) => each === width).length === 12,
      );

    await playsAt(160);
    const from = decoder.log.length;
    for (const [spatial, width] of [
      [0, 80],
      [1, 160],
    ]) {
      await server.patch(`/v1/rooms/${room}/legs/${viewer.id}`, { preferredLayer: { spatial } });
      await playsAt(width);
    }
    expect(runs(widths()).slice(-3)).toEqual([160, 80, 160]);
    expect(
      decoder.log
        .slice(from)
        .split('\n')
        .filter((line) => /\[error\]|missed|corrupt/i.test(line)),
    ).toEqual([]);
  },
);
