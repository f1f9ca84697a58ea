import { choosePeers } from './choose.ts';
import { kept } from './keep.ts';
import type { Options, Workload } from './model.ts';
import { judge, printCosts } from './report.ts';
import { interleave, type Result, type Trial } from './trials.ts';

const MAX_P99_MICROSECONDS = 1000;

/** A rival has neither Weir's room modes nor its shared port, so such workloads are all one to it. */
const sameTraffic = (a: Workload, b: Workload) =>
  a.conference === b.conference && a.rooms === b.rooms && a.traffic === b.traffic && a.srtp === b.srtp;

/** Runs each workload on Weir and its rivals. Returns whether every target was met. */
export async function compare(workloads: [string, Workload][], options: Options): Promise<boolean> {
  const { runs, warmUp, seconds = 5, atMost } = options;
  const chosen = await choosePeers(options, ['weir', 'rtpengine', 'janus']);
  const peers = chosen.map(
    ([name, peer]) => [name, options.keep && !peer.rival ? kept(peer) : peer] as const,
  );
  let met = true;
  for (const [, first] of workloads) {
    const group = workloads.filter(([, workload]) => sameTraffic(workload, first));
    if (group[0][1] !== first) continue;
    const trials: Trial[] = group
      .flatMap(([, workload]) => peers.map(([name, peer]) => ({ name, peer, workload })))
      .filter(({ peer, workload }) => peer.takes?.(workload) ?? true)
      .filter(({ peer, workload }) => !peer.rival || (workload === first && workload.target));
    const results = await interleave(trials, runs, warmUp, seconds);
    for (const [title, workload] of group) {
      const rows = results.filter((row) => row.peer.rival || row.workload === workload);
      if (rows.length > 0 && !report(title, workload, rows, atMost)) met = false;
    }
  }
  return met;
}

function report(
  title: string,
  { mode, target, conference }: Workload,
  results: Result[],
  atMost?: number,
): boolean {
  const rows = results.toSorted((a, b) => Number(a.peer.rival) - Number(b.peer.rival));
  const [best] = rows.filter((row) => row.peer.rival).sort((a, b) => a.cpu - b.cpu);
  const weir = rows.find((row) => row.name === 'weir');
  const baseline = rows.find((row) => row.name === 'baseline');
  printCosts(title, rows, { [`× ${best?.name}`]: best, '× baseline': baseline });
  // Weir paces what it sends to a WebRTC viewer, so the limits of delay are for plain workloads.
  const plain = !conference;
  return judge(
    rows,
    weir && [
      best && !(weir.cpu / best.cpu <= target) && `Weir's ratio is over ${target}`,
      atMost && !(weir.cpu / baseline.cpu <= atMost) && `Weir's ratio to the baseline is over ${atMost}`,
      mode === 'mixer' && weir.lateFrames !== 0 && 'Weir mixed frames late',
      plain && weir.p99 >= MAX_P99_MICROSECONDS && `Weir's p99 is not under ${MAX_P99_MICROSECONDS} µs`,
      plain && best && weir.p99 > best.p99 && `Weir's p99 is worse than that of ${best.name}`,
    ],
  );
}
