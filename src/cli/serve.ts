import { once } from 'node:events';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { createServer, type Server } from '../control/server.ts';
import { resolveSettings, type ServerOptions, SettingError } from '../control/settings.ts';
import { deferThreads } from '../native/thread-priority.ts';
import { userStateFolder } from '../storage/storage.ts';
import { readConfiguration } from './configuration.ts';
import { firefoxHint } from './firefox-hint.ts';
import { stopSignal } from './signals.ts';
import { UsageError } from './usage-error.ts';

/** These affect the whole process, so `createServer` does not set them. */
const V8_FLAGS = [
  // Each of these keeps the garbage collector from delaying media. By default it collects a small heap in
  // full after every few MB, has each scavenge wait for helper threads that may have no core, and marks with
  // enough threads to take a worker's core.
  '--heap-growing-percent=100',
  '--no-parallel-scavenge',
  '--concurrent-marking-max-worker-num=1',
  // By default, code that runs a few hundred times a second, as RTCP's does, stays unoptimised for minutes.
  Number.parseInt(process.versions.v8, 10) < 12
    ? '--interrupt-budget=16000'
    : '--invocation-count-for-turbofan=400',
].join(' ');

export async function serve(args: readonly string[]): Promise<void> {
  const { options, originOf } = readConfiguration(args, process.env);
  const interrupted = once(stopSignal(['SIGINT']), 'abort');
  const terminated = once(stopSignal(['SIGTERM']), 'abort');
  const stopped = stopSignal();
  const server = await start(options, stopped).catch((error: unknown) => {
    if (stopped.aborted) return undefined;
    throw error instanceof SettingError
      ? new UsageError(`${originOf(error.setting)} ${error.problem}`)
      : error;
  });
  if (!server) return;
  console.log(`Weir is listening on ${server.url} (API reference: ${server.url}/docs)`);
  if (server.native && !options.token) {
    console.log(`Video call: ${server.url}/ (open it in several tabs)`);
    if (options.mediaAddress === undefined) console.log(firefoxHint(args));
  }
  console.log(`Operator page: ${server.url}/operator`);
  if (!server.native) console.log('The native addon is not in use, so ECN, SRTP and WebRTC are off.');
  void terminated.then(() => server.drain());
  await Promise.race([interrupted, server.drained]);
  await server.close();
}

/**
 * Starts the server. The default state folder is named after the first media port, so that servers can run
 * side by side.
 */
async function start(options: ServerOptions, signal: AbortSignal): Promise<Server> {
  const { mediaPorts, native } = resolveSettings(options);
  if (native) deferThreads();
  setFlagsFromString(V8_FLAGS);
  const folder = userStateFolder();
  const state = options.state ?? (folder && join(folder, String(mediaPorts.first)));
  if (state === undefined)
    throw new SettingError('state', 'is required, because this user has no home folder.');
  return createServer({ ...options, state }, signal);
}
