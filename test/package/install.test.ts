import { execFile, spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { beforeAllWith } from '../support/peers.ts';
import { reservePorts } from '../support/server.ts';

const TIMEOUT = 400_000;
const checkout = fileURLToPath(new URL('../..', import.meta.url));
const scratch = fs.mkdtempSync(join(tmpdir(), 'weir-package-'));
const repository = join(scratch, 'repository');

// A user's shell has neither the variables of an enclosing npm script nor this checkout's tools.
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(npm_(package|lifecycle|config_local_prefix)|GIT_|WEIR_|NODE_ENV)/.test(name),
    ),
  ),
  PATH: `${process.env.PATH}`.replace(/[^:]*node_modules\/\.bin:/g, ''),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  // The addon is compiled four times here, and need not be fast.
  CXXFLAGS: '-O0',
  XDG_STATE_HOME: join(scratch, 'state'),
};

async function run(cwd: string, command: string, ...args: string[]) {
  return (await promisify(execFile)(command, args, { cwd, env })).stdout.trim();
}

/** Starts a server. Resolves to its URL, and to all that it has printed. */
async function serve(cwd: string, [command, ...args]: string[], extra = {}) {
  const settings = {
    WEIR_HTTP: '127.0.0.1:0',
    WEIR_WORKERS: '1',
    WEIR_MEDIA_PORTS: (await reservePorts()).range,
    // Its legs never leave, so SIGTERM would wait out the whole drain.
    WEIR_DRAIN_TIMEOUT: '0',
  };
  const child = spawn(command, args, { cwd, env: { ...env, ...settings, ...extra }, detached: true });
  const closed = once(child, 'close');
  onTestFinished(async () => {
    if (child.exitCode === null) process.kill(-child.pid, 'SIGKILL');
    await closed;
  });
  let output = '';
  const url = await new Promise<string>((resolve, reject) => {
    const collect = (text: Buffer) => {
      output += text;
      const match = /listening on (http:\S+)\s/.exec(output);
      if (match) resolve(match[1]);
    };
    child.stdout.on('data', collect);
    child.stderr.on('data', collect);
    closed.then(() => reject(new Error(`${command} ended:\n${output}`)));
  });
  return { url, output: () => output, stop: () => child.kill() && closed };
}

/** Sends RTP through a new room until some arrives, in bursts that only the addon joins into one send. */
async function expectForwarding(url: string, path: 'native' | 'dgram') {
  const post = async (route: string, body: object) => {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(url + route, { method: 'POST', headers, body: JSON.stringify(body) });
    expect(response.status).toBe(201);
    return response.json();
  };
  const { id } = await post('/v1/rooms', { mode: 'translator' });
  const join = async () => {
    const socket = createSocket('udp4').bind(0, '127.0.0.1');
    onTestFinished(() => void socket.close());
    await once(socket, 'listening');
    const remote = { address: '127.0.0.1', port: socket.address().port };
    return { socket, port: (await post(`/v1/rooms/${id}/legs`, { remote, codecs: ['pcmu'] })).local.port };
  };
  const [sender, receiver] = [await join(), await join()];
  const payload = Buffer.alloc(160, 0x55);
  let heard = false;
  receiver.socket.on('message', (packet) => {
    heard ||= packet.subarray(-payload.length).equals(payload);
  });

  let sequence = 0;
  await expect
    .poll(async () => {
      for (let i = 0; i < 20; i++, sequence++) {
        const header = Buffer.from('800000000000000000001234', 'hex');
        header.writeUInt16BE(sequence, 2);
        header.writeUInt32BE(sequence * payload.length, 4);
        sender.socket.send([header, payload], sender.port, '127.0.0.1');
      }
      const metrics = await (await fetch(`${url}/metrics`)).text();
      return { heard, segmented: /^weir_segmented_sends_total\S* [1-9]/m.test(metrics) };
    })
    .toEqual({ heard: true, segmented: path === 'native' });
}

async function install(name: string, ...args: string[]) {
  const project = join(scratch, name);
  fs.mkdirSync(project);
  fs.writeFileSync(join(project, 'package.json'), '{}');
  await run(project, 'npm', 'install', ...args);
  return project;
}

const WEIR_SERVE = ['node_modules/.bin/weir', 'serve'];

beforeAllWith(['git'], async () => {
  // The working tree as it stands, committed or not.
  const files = await run(checkout, 'git', 'ls-files', '--cached', '--others', '--exclude-standard');
  for (const file of files.split('\n').filter((each) => fs.existsSync(join(checkout, each)))) {
    fs.cpSync(join(checkout, file), join(repository, file));
  }
  await run(repository, 'git', 'init', '--quiet');
  await run(repository, 'git', 'add', '.');
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@localhost', '-c', 'commit.gpgsign=false'];
  await run(repository, 'git', ...identity, 'commit', '--quiet', '--no-verify', '--message', 'Snapshot');
});

afterAll(() => fs.rmSync(scratch, { recursive: true, force: true }));

describe('outside the checkout', { timeout: TIMEOUT }, () => {
  test('npm start alone serves a fresh clone, and stops on SIGTERM', async () => {
    const server = await serve(repository, ['npm', 'start']);
    await expectForwarding(server.url, 'native');
    expect(server.output()).not.toMatch(/EBADENGINE|warning:/);
    await server.stop();
    await expect(fetch(server.url)).rejects.toThrow();
  });

  // package.json holds @fastify/static (for @fastify/swagger-ui) and light-my-request at the last versions that install on Node 20.
  test('a packed install that ran no scripts falls back without a compiler, and is native with one', async () => {
    const tarball = (await run(repository, 'npm', 'pack', '--silent', '--pack-destination', scratch)).split(
      '\n',
    );
    const project = await install(
      'packed',
      '--ignore-scripts',
      '--engine-strict',
      join(scratch, tarball.at(-1)),
    );

    const fallback = await serve(project, WEIR_SERVE, { CXX: 'no-such-compiler' });
    await expectForwarding(fallback.url, 'dgram');
    expect(fallback.output()).toContain('no-such-compiler was not found');
    await fallback.stop();

    await expectForwarding((await serve(project, WEIR_SERVE)).url, 'native');
    const script = "console.log(typeof (await import('weir-rtp')).createServer)";
    expect(await run(project, process.execPath, '--input-type=module', '--eval', script)).toBe('function');
  });

  test.each(['--no-ignore-scripts', '--ignore-scripts'])(
    'an install from git with %s is native',
    async (flag) => {
      const project = await install(`git${flag}`, flag, `git+file://${repository}`);
      await expectForwarding((await serve(project, WEIR_SERVE)).url, 'native');
    },
  );
});
