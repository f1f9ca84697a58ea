import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

/** Runs this program again in a network namespace that reaches nothing outside it, unless it is in one. */
export function isolate(): void {
  if (process.env.BENCH_ISOLATED && `${Object.keys(networkInterfaces())}` === 'lo') {
    addHost();
    // Exiting kills the servers. Weir would otherwise take the signal as the start of a drain, and stay.
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));
    return;
  }
  const unshare = process.getuid?.() === 0 ? ['--net'] : ['--net', '--map-root-user'];
  // V8 would collect this program's garbage once it falls idle, which is during a measurement.
  const self = [process.execPath, '--no-memory-reducer', ...process.execArgv, ...process.argv.slice(1)];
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

/** The address of WebRTC servers and clients. ICE agents pass over loopback interfaces, so it needs another. */
export const HOST = '198.51.100.1';

/** Gives the namespace the address HOST. Packets for it still cross the loopback device. */
function addHost(): void {
  const commands = [
    'link add host type veth peer name unused',
    `address add ${HOST}/24 dev host`,
    'link set unused up',
    'link set host up',
  ];
  for (const command of commands) execFileSync('ip', command.split(' '));
}

/** Whether a process takes at most a clock tick of CPU time in 300 ms. */
async function isIdle(pid: number): Promise<boolean> {
  const ticks = () => {
    const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11);
    return Number(user) + Number(system);
  };
  const before = ticks();
  await sleep(300);
  return ticks() - before <= 1;
}

/** Starts a server, and waits until `probe` stops throwing and the server has finished starting. */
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
    const pid = child.pid as number;
    const answers = await probe(pid).then(
      () => true,
      () => false,
    );
    if (answers && (await isIdle(pid))) return { pid, stop };
  }
  await stop();
  throw new Error(`${command.join(' ')} did not start:\n${log}`);
}
