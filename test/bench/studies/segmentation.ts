// What segmented sends save, on loopback and through a device that cannot take them whole.
import { execFileSync } from 'node:child_process';
import { readlink } from 'node:fs/promises';
import { choose } from '../choose.ts';
import { type Link, LOOPBACK, type Options, type Peer } from '../model.ts';
import { launch } from '../processes.ts';
import { judge, printCosts } from '../report.ts';
import { interleave } from '../trials.ts';
import fanOut from '../workloads/fan-out-shared.ts';

/** A veth pair to a second namespace, which lasts as long as the process that holds it. */
async function openVeth(): Promise<Link & { close(): Promise<void> }> {
  const namespaceOf = (pid: number) => readlink(`/proc/${pid}/ns/net`);
  // `cat` ends when its input does, so it cannot outlive this process.
  const holder = await launch(['unshare', '--net', 'cat'], async (pid) => {
    if ((await namespaceOf(pid)) === (await namespaceOf(process.pid))) throw new Error('not yet unshared');
  });
  const enter = ['nsenter', `--net=/proc/${holder.pid}/ns/net`];
  const [serverAddress, generatorAddress] = ['192.0.2.1', '192.0.2.2'];
  const commands = [
    // By default a veth passes a segmented send on whole, as loopback does.
    `ip link add server gso_max_segs 1 type veth peer name generator netns ${holder.pid}`,
    `ip address add ${serverAddress}/24 dev server`,
    'ip link set server up',
    `${enter.join(' ')} ip address add ${generatorAddress}/24 dev generator`,
    `${enter.join(' ')} ip link set generator up`,
  ];
  for (const [program, ...args] of commands.map((command) => command.split(' '))) execFileSync(program, args);
  return { serverAddress, generatorAddress, enter, close: holder.stop };
}

export default async function segmentation({
  peers = ['weir', 'weir-unsegmented'],
  runs,
  warmUp,
  seconds = 3,
}: Options) {
  const servers = await choose<Peer>('peers', peers);
  const veth = await openVeth();
  const trials = Object.entries({ loopback: LOOPBACK, veth }).flatMap(([title, link]) =>
    servers.map(([name, peer]) => ({ name: `${name}, ${title}`, peer, workload: { ...fanOut, link } })),
  );
  const results = await interleave(trials, runs, warmUp, seconds).finally(veth.close);
  printCosts('segmentation', results, { ratio: results[0] });
  return judge(results);
}
