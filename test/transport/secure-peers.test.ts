import { spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Meter } from '../../src/base/meter.ts';
import { systemRandom } from '../../src/base/random.ts';
import { DestinationPolicy } from '../../src/transport/destinations.ts';
import { createIdentity } from '../../src/transport/dtls/identity.ts';
import { createTransportHost } from '../../src/transport/host.ts';
import { SUITES } from '../../src/transport/srtp/suites.ts';
import { openNetwork } from '../../src/transport/udp/network.ts';
import { launchChromium } from '../support/browser.ts';
import { readRtp, rtp } from '../support/packets.ts';
import { requirePeer } from '../support/peers.ts';
import { reservePorts } from '../support/server.ts';
import { SimNetwork } from '../support/sim-network.ts';
import { openLink, simTransport } from '../support/sim-transport.ts';

const address = '127.0.0.1';
const WEIR = createIdentity();
const MEDIA = rtp({ payload: Buffer.from('a secret') });

/** A link on real sockets. */
async function openRealLink(fields) {
  const meter = new Meter();
  const network = openNetwork({ address, meter });
  const { timeline, sockets, outbox } = network;
  const ports = await reservePorts();
  const destinations = new DestinationPolicy({
    networks: [{ address, announce: address }],
    ownAddresses: [],
    ports,
    allow: [],
    deny: [],
  });
  const options = {
    networks: [{ address, announce: address, sockets, sourceTag: 0 }],
    outbox,
    meter,
    random: systemRandom,
    ports,
    destinations,
  };
  const transport = createTransportHost({ ...options, sharedPort: ports.first });
  const leg = network.run(() =>
    openLink({ transport, meter, address, timeline }, { port: 'shared', ...fields }),
  );
  onTestFinished(() => {
    network.run(() => leg.set.close());
    network.close();
  });
  return { network, leg };
}

async function openSocket() {
  const socket = createSocket('udp4').bind(0, address);
  await once(socket, 'listening');
  onTestFinished(() => socket.close());
  return socket;
}

function startOpenssl(args, identity) {
  const folder = mkdtempSync(join(tmpdir(), 'weir-dtls-'));
  writeFileSync(join(folder, 'peer.pem'), identity.certificate + identity.privateKey);
  const common = '-dtls1_2 -cert peer.pem -keymatexport EXTRACTOR-dtls_srtp -keymatexportlen 60';
  const child = spawn(requirePeer('openssl'), `${args} ${common}`.split(' '), { cwd: folder });
  const output = [];
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => output.push(text));
  onTestFinished(() => {
    child.kill();
    rmSync(folder, { recursive: true });
  });
  return async (pattern) => {
    await expect.poll(() => output.join('')).toMatch(pattern);
    return pattern.exec(output.join(''))[1];
  };
}

/** What an SDES link, which is checked against libsrtp, makes of `MEDIA` under a known key. */
function sealedUnder(suite, key) {
  const network = new SimNetwork();
  const remote = network.endpoint('10.0.0.2', 5004);
  const channels = [{ id: 'main', sdes: { suite, localKey: key.toString('base64') } }];
  openLink(simTransport(network), { remote, channels }).send(MEDIA);
  network.run();
  return remote.received[0].bytes;
}

test.each([
  ['server', 'AEAD_AES_128_GCM', 'SRTP_AEAD_AES_128_GCM'],
  ['server', 'AES_CM_128_HMAC_SHA1_32', 'SRTP_AES128_CM_SHA1_32'],
  ['client', 'AES_CM_128_HMAC_SHA1_80', 'SRTP_AES128_CM_SHA1_80'],
])("as DTLS %s, agrees %s keys with openssl though Weir's flights are lost", async (role, suite, profile) => {
  const peer = createIdentity();
  const relay = await openSocket();
  let peerPort = 0;
  let printed: ReturnType<typeof startOpenssl>;
  if (role === 'client') {
    printed = startOpenssl(`s_server -accept ${address}:0 -use_srtp ${profile} -verify 1`, peer);
    peerPort = Number(await printed(/ACCEPT 127\.0\.0\.1:(\d+)\n/));
  }
  const { network, leg } = await openRealLink({
    remote: relay.address(),
    dtls: { identity: WEIR, role, fingerprints: [{ hash: 'sha-256', value: peer.fingerprint }] },
  });
  const media = [];
  const seen = new Set();
  relay.on('message', (bytes, { port }) => {
    // The record type and the first handshake type tell flights apart. Each is lost once.
    const flight = `${bytes[0]} ${bytes[13]}`;
    if (port !== leg.at.port) {
      peerPort = port;
      relay.send(bytes, leg.at.port, address);
    } else if (bytes[0] >= 128) media.push(bytes);
    else if (seen.has(flight)) relay.send(bytes, peerPort, address);
    else seen.add(flight);
  });
  printed ??= startOpenssl(`s_client -connect ${address}:${relay.address().port} -use_srtp ${profile}`, peer);

  const material = Buffer.from(await printed(/Keying material: (\w{120})/), 'hex');
  await expect.poll(() => leg.link.stats().srtpSuite).toBe(suite);
  network.run(() => leg.send(MEDIA));
  const [side, salt] = [role === 'client' ? 0 : 1, SUITES[suite].saltBytes];
  const key = Buffer.concat(
    [material.subarray(16 * side, 16 * side + 16), material.subarray(32 + salt * side)],
    16 + salt,
  );
  await expect.poll(() => media).toEqual([sealedUnder(suite, key)]);
  expect(seen.size).toBeGreaterThanOrEqual(2);
});

test.each(['client', 'server'])(
  'Chromium connects to Weir as DTLS %s, and hears its own audio back',
  async (role) => {
    const browser = await launchChromium();
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const offer = await page.evaluate(async () => {
      const audio = new AudioContext();
      const [tone, sink] = [audio.createOscillator(), audio.createMediaStreamDestination()];
      tone.connect(sink);
      tone.start();
      window.connection = new RTCPeerConnection();
      connection.addTrack(sink.stream.getAudioTracks()[0]);
      await connection.setLocalDescription();
      return connection.localDescription.sdp;
    });
    const offered = (name) => new RegExp(`a=${name}(\\S+)`).exec(offer)[1];
    const local = { ufrag: 'weir', password: 'a+password+of+22+letters' };
    const { leg } = await openRealLink({
      ice: { local, remote: { ufrag: offered('ice-ufrag:'), password: offered('ice-pwd:') } },
      dtls: {
        identity: WEIR,
        role,
        fingerprints: [{ hash: 'sha-256', value: offered('fingerprint:sha-256 ') }],
      },
    });
    leg.channel.listener.onRtp = ({ memory, start, end }) => {
      memory.view.setUint32(start + 8, 7);
      return leg.send(memory.bytes.subarray(start, end));
    };
    const answer = `v=0
    o=- 1 1 IN IP4 ${address}
    s=-
    t=0 0
    a=ice-lite
    m=audio ${leg.at.port} UDP/TLS/RTP/SAVPF 0
    c=IN IP4 ${address}
    a=mid:0
    a=rtcp-mux
    a=ssrc:7 cname:weir
    a=ice-ufrag:${local.ufrag}
    a=ice-pwd:${local.password}
    a=fingerprint:sha-256 ${WEIR.fingerprint}
    a=setup:${role === 'client' ? 'active' : 'passive'}
    a=candidate:1 1 udp 2130706431 ${address} ${leg.at.port} typ host
    `.replace(/\n */g, '\r\n');
    await page.evaluate((sdp) => connection.setRemoteDescription({ type: 'answer', sdp }), answer);

    const stats = (type) =>
      page.evaluate(
        async (wanted) => [...(await connection.getStats()).values()].find((s) => s.type === wanted),
        type,
      );
    await expect.poll(async () => (await stats('inbound-rtp'))?.packetsReceived ?? 0).toBeGreaterThan(25);
    await expect.poll(() => leg.rtcp.length).toBeGreaterThan(0);
    expect(leg.drops()['srtp-unauthenticated']).toBeUndefined();
    await page.evaluate(() => connection.close());
    await expect.poll(() => leg.failures).toEqual(['The peer closed its DTLS association']);
  },
);

test("ffmpeg's SRTP and SRTCP are read on the shared port, across a wrap", async () => {
  const suite = 'AES_CM_128_HMAC_SHA1_80';
  const [localKey, remoteKey] = [1, 2].map((fill) => Buffer.alloc(30, fill).toString('base64'));
  const { first: port } = await reservePorts();
  const channels = [{ id: 'main', sdes: { suite, localKey, remoteKey } }];
  const { leg } = await openRealLink({ remote: { address, port }, rtcpMux: false, channels });
  const args = `-v error -f lavfi -i anullsrc=r=8000:cl=mono:n=160 -t 0.2 -c:a pcm_mulaw -f rtp -seq 65530
    -srtp_out_suite ${suite} -srtp_out_params ${remoteKey}
    srtp://${address}:${leg.at.port}?localrtpport=${port}&rtcpport=${leg.at.port}`;
  const ffmpeg = spawn(requirePeer('ffmpeg'), args.split(/\s+/), { stdio: 'ignore' });
  onTestFinished(() => void ffmpeg.kill());
  await expect.poll(() => leg.rtp.length).toBe(10);
  expect(readRtp(leg.rtp[9])).toMatchObject({ sequence: 3, payload: Buffer.alloc(160, 0xff) });
  expect([leg.rtcp[0][1], leg.drops()]).toEqual([200, {}]);
});
