import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { requirePeer } from './peers.ts';
import { reservePorts, udpClient, until } from './server.ts';

const CONFIGURATION = fileURLToPath(new URL('../../deploy/kamailio/kamailio.cfg', import.meta.url));
const RATE = 8000;
const WAV_HEADER = 44;

/** Runs a program in a folder of its own until the test ends. A test that fails shows what it printed. */
function run(program: string, prepare: (folder: string) => string[]) {
  const path = requirePeer(program);
  const folder = mkdtempSync(join(tmpdir(), `weir-${program}-`));
  const child = spawn(path, prepare(folder), {
    cwd: folder,
    detached: true,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const output = { text: '' };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output.text += text));
  const closed = once(child, 'close');
  onTestFinished(async ({ task }) => {
    if (task.result?.state === 'fail')
      console.error(`${program}:\n${output.text.replace(/\[0:.*?\(bit.s\)\s*/g, '').slice(-1500)}`);
    // Kamailio forks, so the whole process group is ended.
    if (child.exitCode === null) process.kill(-child.pid, 'SIGKILL');
    await closed;
    rmSync(folder, { recursive: true });
  });
  return { folder, output };
}

/** Starts Kamailio with the documented configuration, for a Weir whose ng port is `ngPort`. */
export async function startKamailio(ngPort: number) {
  const { first: port } = await reservePorts(1);
  const { output } = run('kamailio', (folder) => [
    ...['-DD', '-E', '-T', '-n', '1', '-m', '16', '-Y', folder, '-f', CONFIGURATION],
    ...['-A', `SIP_ADDRESS=udp:127.0.0.1:${port}`, '-A', `WEIR="udp:127.0.0.1:${ngPort}"`],
  ]);
  const probe = await sipClient(port);
  await until('Kamailio to answer', () => {
    probe.send('OPTIONS', 'nobody');
    return probe.responses().length > 0;
  });
  return { port, output };
}

/** Just enough of a SIP user agent over UDP to make one call, for an endpoint that has no SIP of its own. */
export async function sipClient(proxyPort: number) {
  const client = await udpClient();
  const [callId, contact] = [randomUUID(), `<sip:client@127.0.0.1:${client.port}>`];
  const responses = () => client.received.map(String).filter((text) => text.startsWith('SIP/2.0'));
  let sequence = 0;
  /** With the 200 OK that began a `dialog`, the request is sent within it. */
  const send = (method: string, user: string, sdp = '', dialog?: string) => {
    const header = (name: string) => dialog?.match(new RegExp(`^${name}: (.*)\r$`, 'mi'))?.[1];
    const uri = `sip:${user}@127.0.0.1:${proxyPort}`;
    const lines = [
      `${method} ${header('Contact')?.match(/<(.*?)>/)[1] ?? uri} SIP/2.0`,
      `Via: SIP/2.0/UDP 127.0.0.1:${client.port};branch=z9hG4bK${randomUUID()}`,
      ...(header('Record-Route') ? [`Route: ${header('Record-Route')}`] : []),
      `From: ${contact};tag=client`,
      `To: ${header('To') ?? `<${uri}>`}`,
      `Call-ID: ${callId}`,
      `CSeq: ${method === 'ACK' ? sequence : ++sequence} ${method}`,
      `Contact: ${contact}`,
      'Max-Forwards: 10',
      ...(sdp ? ['Content-Type: application/sdp'] : []),
      `Content-Length: ${Buffer.byteLength(sdp)}`,
    ];
    client.send(Buffer.from(`${lines.join('\r\n')}\r\n\r\n${sdp}`), proxyPort);
  };
  /** Sends an INVITE, and resolves with its 200 OK's SDP and the requests that may follow. */
  const invite = async (user: string, offer?: string) => {
    send('INVITE', user, offer);
    const ok = await until('a 200 OK', () => responses().find((text) => text.startsWith('SIP/2.0 200')));
    return {
      sdp: ok.slice(ok.indexOf('\r\n\r\n') + 4),
      acknowledge: (answer?: string) => send('ACK', user, answer, ok),
      hangUp: () => send('BYE', user, '', ok),
    };
  };
  return { send, responses, invite };
}

/** Two minutes of one tone, as a WAV file. */
function toneFile(frequency: number) {
  const samples = Int16Array.from(
    { length: 120 * RATE },
    (_, at) => 8000 * Math.sin((2 * Math.PI * frequency * at) / RATE),
  );
  const header = Buffer.from('RIFF....WAVEfmt \x10\0\0\0\x01\0\x01\0........\x02\0\x10\0data....', 'latin1');
  header.writeUInt32LE(36 + samples.byteLength, 4);
  header.writeUInt32LE(RATE, 24);
  header.writeUInt32LE(2 * RATE, 28);
  header.writeUInt32LE(samples.byteLength, 40);
  return Buffer.concat([header, Buffer.from(samples.buffer)]);
}

/** The share of the samples' power that is at `frequency`, or 0 for silence. */
function shareOfTone(samples: ArrayLike<number>, frequency: number) {
  // Each 20 ms is measured by itself, so that a packet that a busy machine lost does not cancel the rest.
  let [tone, total] = [0, 0];
  for (let start = 0; start + 160 <= samples.length; start += 160) {
    let [real, imaginary] = [0, 0];
    for (let at = start; at < start + 160; at++) {
      real += samples[at] * Math.cos((2 * Math.PI * frequency * at) / RATE);
      imaginary += samples[at] * Math.sin((2 * Math.PI * frequency * at) / RATE);
      total += samples[at] ** 2;
    }
    tone += (real ** 2 + imaginary ** 2) / 80;
  }
  return total > 100 ** 2 * samples.length ? tone / total : 0;
}

export interface BaresipOptions {
  /**
   * The tone that it sends, in Hz. Without one, its microphone takes what its speaker plays, and that is what
   * it is taken to hear. Use this across a hold, at which baresip 1.0 stops recording what it decodes.
   */
  tone?: number;
  /** More parameters of its account, such as `mediaenc=srtp-mand`. */
  account?: string;
  /** More lines of its configuration, such as `rtcp_mux yes`. */
  settings?: string[];
}

/**
 * Starts a baresip phone that registers as `user` and sends a tone. It is driven over its `ctrl_tcp` module.
 * Without a proxy, it takes calls on its `sipPort`.
 */
export async function startBaresip(
  proxyPort: number | undefined,
  user: string,
  { tone, account = 'answermode=auto', settings = [] }: BaresipOptions,
) {
  const ports = await reservePorts();
  const [sipPort, controlPort] = [ports.first + 2, ports.first + 6];
  const { folder, output } = run('baresip', (folder) => {
    const modules = ['g711', 'aufile', 'aubridge', 'sndfile', 'srtp', 'dtls_srtp'];
    const configuration = [
      `sip_listen 127.0.0.1:${sipPort}`,
      'net_interface 127.0.0.1',
      'dns_server 127.0.0.1:9',
      `rtp_ports ${ports.first + 10}-${ports.last}`,
      `ctrl_tcp_listen 127.0.0.1:${controlPort}`,
      `audio_source ${tone ? `aufile,${folder}/tone.wav` : 'aubridge,speaker'}`,
      'audio_player aubridge,speaker',
      'audio_alert aubridge,bell',
      `audio_path ${folder}`,
      `snd_path ${folder}`,
      'module_path /usr/lib/baresip/modules',
      ...modules.map((name) => `module ${name}.so`),
      ...settings,
      ...['account', 'menu', 'ctrl_tcp'].map((name) => `module_app ${name}.so`),
    ];
    writeFileSync(join(folder, 'config'), `${configuration.join('\n')}\n`);
    const address = `<sip:${user}@127.0.0.1:${proxyPort ?? sipPort}>;regint=${proxyPort ? 600 : 0}`;
    writeFileSync(join(folder, 'accounts'), `${address};${account}\n`);
    if (tone) writeFileSync(join(folder, 'tone.wav'), toneFile(tone));
    return ['-4', '-f', folder];
  });
  await until(`${user} to start`, () => output.text.includes(proxyPort ? '200 OK' : 'baresip is ready'));
  const control = connect(controlPort, '127.0.0.1').on('error', () => {});
  let events = '';
  control.on('data', (text) => (events += text));
  await once(control, 'connect');
  const command = (command: string, params = '') => {
    const json = JSON.stringify({ command, params });
    control.write(`${json.length}:${json},`);
  };

  /** All that the phone has decoded, over all its calls. */
  const decoded = () =>
    new Map(
      readdirSync(folder)
        .filter((name) => name.endsWith(tone ? '-dec.wav' : '-enc.wav'))
        .map((name) => [name, readFileSync(join(folder, name)).subarray(WAV_HEADER)]),
    );
  /** Returns a function that gives the samples decoded from now on. */
  const listen = () => {
    const before = decoded();
    return () => {
      const parts = [...decoded()].map(([name, bytes]) => {
        const heard = before.get(name) ?? Buffer.alloc(0);
        // Files are named by the second, so a new call's may have replaced the last one's.
        return bytes.subarray(bytes.subarray(0, heard.length).equals(heard) ? heard.length : 0);
      });
      const bytes = Buffer.concat(parts);
      return Int16Array.from({ length: bytes.length >> 1 }, (_, at) => bytes.readInt16LE(2 * at));
    };
  };
  return {
    tone,
    sipPort,
    output,
    command,
    /** For a phone without a tone: leads its speaker to its microphone again, which a hold disconnects. */
    reconnectSpeaker() {
      const device = `aubridge,${randomUUID().slice(0, 8)}`;
      command('auplay', device);
      command('ausrc', device);
    },
    /** Waits until the phone has reported an event, such as `CALL_ESTABLISHED`, `count` times. */
    event: (type: string, count = 1) =>
      until(`${type} at ${user}`, () => events.split(`"type":"${type}"`).length > count),
    /** Waits until the latest half second of its sound is made of the tones of `others`, and of nothing else. */
    async hears(...others: { tone: number }[]) {
      const heard = listen();
      await until(`${user} to hear ${others.map(({ tone }) => tone)} Hz`, () => {
        const samples = heard().subarray(-RATE / 2);
        const isThere = ({ tone }) => shareOfTone(samples, tone) > 0.8 / others.length;
        return samples.length === RATE / 2 && others.every(isThere);
      });
    },
  };
}

export type Baresip = Awaited<ReturnType<typeof startBaresip>>;
