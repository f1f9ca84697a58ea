import { once } from 'node:events';
import { createServer } from '../control/server.ts';
import { SettingError } from '../control/settings.ts';
import { readConfiguration } from './configuration.ts';
import { stopSignal } from './signals.ts';
import { UsageError } from './usage-error.ts';

export async function serve(args: readonly string[]): Promise<void> {
  const { options, originOf } = readConfiguration(args, process.env);
  const stopped = once(stopSignal(), 'abort');
  const server = await createServer(options).catch((error: unknown) => {
    throw error instanceof SettingError
      ? new UsageError(`${originOf(error.setting)} ${error.problem}`)
      : error;
  });
  console.log(`Weir is listening on ${server.url} (API reference: ${server.url}/docs)`);
  if (server.native && !options.token) console.log(`Video call: ${server.url}/ (open it in several tabs)`);
  console.log(`Operator page: ${server.url}/operator`);
  if (!server.native) console.log('The native addon is not in use, so ECN, SRTP and WebRTC are off.');
  await stopped;
  await server.close();
}
