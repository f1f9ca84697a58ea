import { generatorKeptUp, type Measurement, measure } from './load.ts';
import type { Peer, Server, Workload } from './model.ts';
import { measureConference } from './webrtc/clients.ts';

/**
 * Seconds of traffic before a measurement. V8's compiler takes over a second of CPU to optimise the paths of a
 * WebRTC call, most of it in the first 15 s.
 */
const WARM_UP = { plain: 6, webrtc: 15, warm: 3 };

/** One server under one workload. */
export interface Trial {
  name: string;
  peer: Peer;
  workload: Workload;
  /** Runs before the rooms are made. */
  prepare?(server: Server): unknown;
  /** Runs while the server is measured. */
  meanwhile?(server: Server): Promise<unknown>;
}

export type Result = ReturnType<typeof summarise>;

/** One run, on a new server. */
export async function run(trial: Trial, warmUp: number | undefined, seconds: number): Promise<Measurement> {
  const { workload } = trial;
  const server = await trial.peer.start(workload);
  try {
    await trial.prepare?.(server);
    const wait = server.warm ? WARM_UP.warm : (warmUp ?? WARM_UP.webrtc);
    if (workload.conference) return await measureConference(server, workload.conference, seconds, wait);
    return await measure(server, workload, seconds, warmUp ?? WARM_UP.plain, async () =>
      trial.meanwhile?.(server),
    );
  } finally {
    await server.stop();
  }
}

/** Takes turns, in alternating order, so that a change in the machine's speed falls on every trial. */
export async function interleave(
  trials: Trial[],
  runs: number,
  warmUp: number | undefined,
  seconds: number,
): Promise<Result[]> {
  const turns = trials.map((trial) => ({ trial, measured: [] as Measurement[] }));
  for (let round = 0; round < runs; round++) {
    for (const { trial, measured } of round % 2 ? turns.toReversed() : turns) {
      measured.push(await run(trial, warmUp, seconds));
    }
  }
  return turns.map(({ trial, measured }) => summarise(trial, measured));
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function summarise(trial: Trial, runs: Measurement[]) {
  return {
    ...trial,
    cpu: median(runs.map((run) => run.cpuPerPacket)),
    each: runs.map((run) => run.cpuPerPacket),
    lost: runs.reduce((sum, run) => sum + Math.abs(run.lost), 0),
    due: runs.reduce((sum, run) => sum + run.due, 0),
    rate: median(runs.map((run) => run.rate)),
    lateFrames: runs.reduce((sum, run) => sum + (run.lateFrames ?? Number.NaN), 0),
    p50: median(runs.map((run) => run.p50)),
    p99: median(runs.map((run) => run.p99)),
    longestGaps: runs.map((run) => run.longestGap),
    load: Math.max(...runs.map((run) => run.generator.load)),
    late: median(runs.map((run) => run.generator.lateP99)),
    generatorKeptUp: runs.every(generatorKeptUp),
  };
}
