import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import WebSocket from 'ws';

/** A test camera and microphone, with no prompt. ICE is left as a user's Firefox has it. */
const PREFERENCES = {
  'media.navigator.streams.fake': true,
  'media.navigator.permission.disabled': true,
  'media.autoplay.default': 0,
  'dom.ipc.processPrelaunch.enabled': false,
};

/**
 * Starts a headless Firefox, and drives its one tab by WebDriver BiDi, since Playwright drives only its own build.
 * Run it in a network namespace: it needs an interface other than loopback, and it calls home.
 */
export async function launchFirefox(program: string) {
  const profile = mkdtempSync(join(tmpdir(), 'weir-firefox-'));
  const lines = Object.entries(PREFERENCES).map(([name, value]) => `user_pref("${name}", ${value});\n`);
  writeFileSync(join(profile, 'user.js'), lines.join(''));
  const args = ['--headless', '--no-remote', '--profile', profile, '--remote-debugging-port=0'];
  const child = spawn(program, args, {
    env: { ...process.env, HOME: profile },
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  const exited = once(child, 'exit');
  let log = '';
  const url = await new Promise((resolve, reject) => {
    child.stderr.on('data', (text) => {
      log += text;
      const [, found] = /WebDriver BiDi listening on (\S+)\n/.exec(log) ?? [];
      if (found) resolve(found);
    });
    exited.then(() => reject(new Error(`Firefox did not start: ${log}`)), reject);
  });

  const socket = new WebSocket(`${url}/session`);
  await once(socket, 'open');
  const replies = new Map();
  socket.on('message', (data) => {
    const reply = JSON.parse(String(data));
    replies.get(reply.id)?.(reply);
  });
  async function command(method: string, params = {}) {
    const id = replies.size;
    const replied = new Promise((resolve) => replies.set(id, resolve));
    socket.send(JSON.stringify({ id, method, params }));
    const { type, message, result } = await replied;
    if (type === 'error' || result.type === 'exception')
      throw new Error(message ?? result.exceptionDetails.text);
    return result;
  }
  await command('session.new', { capabilities: {} });
  const { context } = await command('browsingContext.create', { type: 'tab' });

  return {
    addInitScript: (script: () => void) =>
      command('script.addPreloadScript', { functionDeclaration: `${script}` }),
    goto: (url: string) => command('browsingContext.navigate', { context, url, wait: 'complete' }),
    /** Runs a function in the page, and resolves with its result, which must be JSON. */
    async evaluate(script: () => unknown) {
      const expression = `Promise.resolve((${script})()).then(JSON.stringify)`;
      const { result } = await command('script.evaluate', {
        expression,
        target: { context },
        awaitPromise: true,
      });
      return JSON.parse(result.value);
    },
    async close() {
      socket.terminate();
      child.kill('SIGKILL');
      await exited;
      rmSync(profile, { recursive: true, force: true, maxRetries: 10 });
    },
  };
}
