import { spawn } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { localEndpoints } from '../../src/negotiation/index.ts';
import { requirePeer } from '../support/peers.ts';
import { reservePorts } from '../support/server.ts';
import { codecsOf, open, portsFor, refusal } from './support.ts';

const remote = { address: '127.0.0.2', port: 5004 };

it('keeps the documented payload types', () => {
  const codecs = [
    'opus',
    'PCMU',
    'pcma',
    'g722',
    'l16',
    'cn',
    'telephone-event',
    'l16/16000',
    'h264',
    'vp8',
    'vp9',
    'av1',
  ];
  expect(open({ codecs, remote }).lines.filter((line) => line.startsWith('m='))).toEqual([
    'm=audio 5004 RTP/AVP 111 0 8 9 10 13 101 112',
    'm=video 5006 RTP/AVP 102 96 98 104',
  ]);
});

it('has a pair of ports for each kind', () => {
  const leg = open({ codecs: ['vp8', 'opus'], remote: { ...remote, videoPort: 6000 } });
  expect(leg.links.map((link) => link.remote.rtcpPort)).toEqual([5005, 6001]);
  expect(localEndpoints(leg.state, portsFor(leg.state))).toEqual({
    address: '127.0.0.1',
    port: 21000,
    rtcpPort: 21001,
    videoPort: 21002,
    videoRtcpPort: 21003,
  });
  expect(open({ codecs: ['vp8'], remote }).links[0].remote.port).toBe(5004);
});

it('hears ffmpeg without -payload_type, but sends what its SDP says', () => {
  expect(open({ codecs: ['opus', 'h264'], remote }).sections.map(codecsOf)).toEqual([
    ['111 opus', '97 opus'],
    ['102 h264', '96 h264'],
  ]);
});

it('lets a chosen payload type displace a default one, and carries an unknown codec', () => {
  const h265 = { name: 'H265/90000', kind: 'video', payloadType: 96, fmtp: 'level-id=93' };
  const [section] = open({ codecs: ['vp8', h265], remote }).sections;
  expect(codecsOf(section)).toEqual(['112 vp8', '96 h265']);
  expect(section.formats[1].parameters).toEqual({ 'level-id': '93' });
});

it('latches when it has no address, and can be given one later', () => {
  const first = open({ codecs: ['pcmu'], ptime: 40 });
  expect(first.links[0].latch).toBe('nat');
  expect(first.sections[0]).toMatchObject({ send: true, receive: true });
  expect(first.lines).toContain('m=audio 21000 RTP/AVP 0');
  const next = first.patch({ remote, direction: 'recvonly' });
  expect(next.links).toMatchObject([{ id: 'link-0', latch: 'port', remote }]);
  expect(next.sections[0]).toMatchObject({ send: true, receive: false, ptime: 40 });
});

it.each([
  [{ codecs: ['opsu'] }, '"opsu" is unknown'],
  [{ codecs: ['cn'] }, 'cn needs another audio codec'],
  [{ codecs: [{ name: 'opus', payloadType: 72 }] }, 'clashes with RTCP'],
  [{ codecs: ['opus', 'vp8'].map((name) => ({ name, payloadType: 99 })) }, '99 is given to two codecs'],
  [{ codecs: [{ name: 'opus', fmtp: 'a=1\r\nm=video 1 RTP/AVP 34' }] }, 'SDP does not allow'],
  [{ codecs: ['opus'], remote: { ...remote, address: 'localhost' } }, 'host names are not resolved'],
  [{ codecs: ['opus'], remote: { ...remote, address: '::1%\r\nx' } }, 'must be an IP address'],
  [{ codecs: ['opus', 'vp8'], remote: { ...remote, port: 65534 } }, 'too high'],
  [{ codecs: ['opus', 'vp8'], remote: { ...remote, videoPort: 5005 } }, 'room for RTCP'],
  [{ codecs: ['opus'], port: 'shared' }, 'port "shared" needs remote'],
  [{ codecs: ['opus'], latch: 'none' }, 'latch "none" needs remote'],
])('refuses %j', (request, message) => {
  expect(refusal(() => open(request))).toContain(message);
});

function run(program, line) {
  const child = spawn(requirePeer(program), line.split(' '), { stdio: ['ignore', 'pipe', 'ignore'] });
  onTestFinished(() => void child.kill('SIGKILL'));
  return child;
}

it.each([
  ['opus', 'libopus -payload_type 111', 'vp8', 'libvpx -deadline realtime -payload_type 96', 'opus'],
  ['pcmu', 'pcm_mulaw -ar 8000', 'h264', 'libx264 -tune zerolatency -payload_type 102', 'pcm_mulaw'],
])(
  'writes SDP from which ffprobe receives %s and video',
  async (audio, audioArgs, video, videoArgs, decoded) => {
    const { first: port } = await reservePorts();
    const folder = await mkdtemp(join(tmpdir(), 'weir-'));
    onTestFinished(() => rm(folder, { recursive: true }));
    const file = join(folder, 'leg.sdp');
    await writeFile(file, open({ codecs: [audio, video], remote: { address: '127.0.0.1', port } }).sdp);
    const probe = run(
      'ffprobe',
      `-protocol_whitelist file,udp,rtp -count_frames -read_intervals %+2 -show_entries stream=codec_name,nb_read_frames -of csv=p=0 ${file}`,
    );
    run(
      'ffmpeg',
      `-re -t 50 -f lavfi -i sine -re -t 50 -f lavfi -i testsrc=size=160x120 -map 0 -c:a ${audioArgs} -f rtp rtp://127.0.0.1:${port} ` +
        `-map 1 -g 5 -pix_fmt yuv420p -c:v ${videoArgs} -f rtp rtp://127.0.0.1:${port + 2}`,
    );
    const output = (await probe.stdout.toArray()).join('');
    expect(output).toMatch(new RegExp(`^${decoded},[1-9]\\d*\\s+${video},[1-9]`));
  },
);

it("offers its contributors' levels in a mixer, which an answerer could not otherwise ask for", () => {
  const offers = (mode) => open({ offer: { codecs: ['pcmu'] } }, { mode }).sdp.includes('csrc-audio-level');
  expect(['mixer', 'sfu'].map(offers)).toEqual([true, false]);
});
