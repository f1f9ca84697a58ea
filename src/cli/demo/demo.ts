import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer, type Server } from '../../control/server.ts';
import { parseFlags } from '../flags.ts';
import { stopSignal } from '../signals.ts';
import { UsageError } from '../usage-error.ts';
import { Call } from './call.ts';
import { LOOPBACK } from './endpoint.ts';
import { describeCall } from './screen.ts';

/** When the output is a pipe or a file, the demo ends after this many seconds, which is one cycle. */
const PIPED_SECONDS = 10;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

export async function demo(args: readonly string[]): Promise<void> {
  const live = process.stdout.isTTY && process.env.TERM !== 'dumb';
  const seconds = readSeconds(args) ?? (live ? Number.POSITIVE_INFINITY : PIPED_SECONDS);
  const signal = stopSignal();
  const server = await startOnFreePorts();
  const call = new Call(server.url);
  try {
    await call.start();
    for (let second = 1; second <= seconds; second++) {
      await sleep(1000, undefined, { signal }).catch(() => {});
      if (signal.aborted) break;
      const title = `Weir demo, ${second} s: ${server.url}/v1/rooms/demo${live ? '  (Ctrl-C ends it)' : ''}`;
      const lines = [title, '', ...(await describeCall(call, server.native)), ''];
      console.log((live ? CLEAR_SCREEN : '') + lines.join('\n'));
      await call.act(second);
    }
  } finally {
    call.close();
    await server.close();
  }
}

function readSeconds(args: readonly string[]): number | undefined {
  const text = parseFlags(args, ['seconds']).at(-1)?.[1];
  if (text === undefined) return undefined;
  if (!/^[1-9]\d*$/.test(text)) throw new UsageError('--seconds must be a whole number above 0.');
  return Number(text);
}

/**
 * Starts a server on ports between the default media range and the kernel's ephemeral one, so that the demo
 * can run beside another server.
 */
async function startOnFreePorts(attempts = 5): Promise<Server> {
  const first = randomInt(30_000, 32_700);
  const mediaPorts = `${first}-${first + 63}`;
  try {
    return await createServer({ http: `${LOOPBACK}:0`, mediaPorts, workers: 1, logLevel: 'error' });
  } catch (error) {
    if (attempts === 1) throw error;
    return startOnFreePorts(attempts - 1);
  }
}
