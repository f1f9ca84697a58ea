import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { iceServersFor } from '../../src/control/ice-servers.ts';
import { eventually, statsOf, useBrowser } from '../support/browser.ts';
import { requirePeer } from '../support/peers.ts';
import { scratchFolder } from '../support/restarts.ts';
import { reservePorts, startServer, until } from '../support/server.ts';

const browser = useBrowser();
const SECRET = 'shared-with-coturn';

/** Starts a coturn that listens on TCP, and relays from and to loopback alone. Resolves with its URI. */
async function startCoturn() {
  const { first, last } = await reservePorts();
  const [port, folder] = [first + 1, scratchFolder()];
  const flags = [
    '-n --no-udp --no-tls --no-dtls --no-cli --relay-threads=0 --log-file=stdout --realm=test',
    `--listening-ip=127.0.0.1 --listening-port=${port} --relay-ip=127.0.0.1 --min-port=${first + 10} --max-port=${last}`,
    `--allow-loopback-peers --use-auth-secret --static-auth-secret=${SECRET}`,
  ].flatMap((line) => line.split(' '));
  const files = [`--pidfile=${join(folder, 'pid')}`, `--db=${join(folder, 'db')}`];
  const child = spawn(requirePeer('turnserver'), [...flags, ...files], { stdio: 'ignore' });
  onTestFinished(() => void child.kill('SIGKILL'));
  await until('coturn to listen', () => {
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => false,
    );
  });
  return `turn:127.0.0.1:${port}?transport=tcp`;
}

test("a guest calls through coturn with Weir's credentials, which coturn refuses a day later", async () => {
  const urls = await startCoturn();
  const weir = await startServer({ args: [`--ice-servers=${urls}`, `--turn-secret=${SECRET}`] });
  const room = await weir.createRoom({ mode: 'sfu' });
  const speaker = await browser.join(weir, room, { tone: 440 });
  const page = await browser.blank(weir.url);
  await page.evaluate(`import('/web/client/index.js').then(({ Call }) => {
    window.call = new Call({ url: location.origin, room: '${room}', rtcConfiguration: { iceTransportPolicy: 'relay' } });
    return call.join();
  })`);
  const stats = (type) => statsOf(page, type, 'call.connection');
  await eventually(
    `audio from ${speaker.id}`,
    () => stats('inbound-rtp'),
    (all) => all.some((one) => one.packetsReceived > 10),
  );
  expect((await stats('local-candidate')).map(({ relayProtocol }) => relayProtocol)).toContain('tcp');

  /** What coturn answers to credentials that were made some hours ago: a relay, or an error's code. */
  const allocate = (hoursAgo: number) => {
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() - hoursAgo * 3_600_000);
    const iceServers = iceServersFor('leg', { iceServers: [{ urls }], turnSecret: SECRET });
    clock.mockRestore();
    return page.evaluate((iceServers) => {
      const connection = new RTCPeerConnection({ iceServers, iceTransportPolicy: 'relay' });
      connection.createDataChannel('');
      return new Promise((resolve) => {
        connection.onicecandidate = ({ candidate }) => candidate && resolve(candidate.type);
        // Codes from 700 are for local interfaces from which the server cannot be reached.
        connection.onicecandidateerror = ({ errorCode }) => errorCode < 700 && resolve(errorCode);
        connection.setLocalDescription();
      });
    }, iceServers);
  };
  expect([await allocate(23.9), await allocate(24.1)]).toEqual(['relay', 401]);
});
