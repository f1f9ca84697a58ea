import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { networkInterfaces } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

/** Runs this program again in a network namespace with only loopback, unless it is in one. */
export function isolate(): void {
  if (process.env.BENCH_ISOLATED && `${Object.keys(networkInterfaces())}` === 'lo') return;
  const unshare = process.getuid?.() === 0 ? ['--net'] : ['--net', '--map-root-user'];
  const self = [process.execPath, ...process.execArgv, ...process.argv.slice(1)];
  const { error, status } = spawnSync(
    'unshare',
    [...unshare, 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh', ...self],
    {
      stdio: 'inherit',
      env: { ...process.env, BENCH_ISOLATED: '1' },
    },
  );
  if (error) throw error;
  process.exit(status ?? 1);
}

/** Starts a server, and waits until `probe` stops throwing. */
export async function launch(command: string[], probe: (pid: number) => Promise<unknown>, env = {}) {
  const child = spawn(command[0], command.slice(1), { env: { ...process.env, ...env } });
  let log = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      log = (log + text).slice(-2000);
    });
  }
  await once(child, 'spawn');
  const exited = once(child, 'close');
  const kill = () => child.kill('SIGKILL');
  process.once('exit', kill);
  const stop = async () => {
    kill();
    process.off('exit', kill);
    await exited;
  };
  for (
    const deadline = Date.now() + 30_000;
    child.exitCode === null && Date.now() < deadline;
    await sleep(50)
  ) {
    if (
      await probe(child.pid as number).then(
        () => true,
        () => false,
      )
    )
      return { pid: child.pid as number, stop };
  }
  await stop();
  throw new Error(`${command.join(' ')} did not start:\n${log}`);
}
