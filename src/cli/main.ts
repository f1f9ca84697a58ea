#!/usr/bin/env node
import { VERSION } from '../control/version.ts';
import { unknown } from './flags.ts';
import { UsageError } from './usage-error.ts';

type Command = (args: readonly string[]) => Promise<void>;

/** The commands. Each is loaded on demand, so that `--version` does not wait for Fastify. */
const COMMANDS = new Map<string, () => Promise<Command>>([
  ['serve', async () => (await import('./serve.ts')).serve],
  ['demo', async () => (await import('./demo/demo.ts')).demo],
]);

async function main(args: readonly string[]): Promise<void> {
  const [name = 'help', ...rest] = args;
  if (name === 'help' || args.includes('--help') || args.includes('-h')) {
    return console.log((await import('./help.ts')).help());
  }
  if (args.includes('--version')) return console.log(VERSION);
  const command = await COMMANDS.get(name)?.();
  if (!command) throw unknown(name.replace(/=.*/s, ''), 'command', [...COMMANDS.keys()]);
  await command(rest);
}

// Errors on the output streams are ignored, so that calls go on if whatever reads them exits.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

main(process.argv.slice(2)).catch((error: unknown) => {
  console.error(`weir: ${error instanceof Error ? error.message : error}`);
  process.exitCode = error instanceof UsageError ? 2 : 1;
});
