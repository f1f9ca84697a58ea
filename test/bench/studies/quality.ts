// What a real Chromium viewer sees and hears over bad network paths.
import { choosePeers, refuse } from '../choose.ts';
import type { Options } from '../model.ts';
import { call, type Experience } from '../quality/call.ts';
import { PATHS } from '../quality/paths.ts';
import { judge, printTable } from '../report.ts';
import { median } from '../trials.ts';

const MAX_FIRST_PICTURE_MS = 1000;
const MAX_L4S_QUEUING_MS = 10;

function misses(path: string, { firstPicture, frozen, concealed, lines, queuing95, lost }: Experience) {
  const { target, impairment } = PATHS[path];
  return [
    !(firstPicture <= MAX_FIRST_PICTURE_MS) && `${path}: no picture within ${MAX_FIRST_PICTURE_MS} ms`,
    !(frozen <= target.frozen) && `${path}: frozen over ${target.frozen}% of the time`,
    !(concealed <= target.concealed) && `${path}: over ${target.concealed}% of the audio concealed`,
    !(lines >= target.lines) && `${path}: under ${target.lines} lines`,
    impairment.markAboveMs !== undefined &&
      !(queuing95 < MAX_L4S_QUEUING_MS && lost === 0) &&
      `${path}: loss, or ${MAX_L4S_QUEUING_MS} ms of queuing`,
  ];
}

export default async function quality(options: Options) {
  const { runs, warmUp = 3, seconds = 30, paths = Object.keys(PATHS) } = options;
  const unknown = paths.find((path) => !Object.hasOwn(PATHS, path));
  if (unknown !== undefined) refuse(`"${unknown}" is not one of the paths: ${Object.keys(PATHS).join(', ')}`);
  const peers = await choosePeers(options, ['weir']);
  if (peers.some(([, peer]) => peer.rival)) refuse('the quality study runs only on Weir and its baseline');

  const rows = [];
  for (const path of paths) {
    for (const [name, peer] of peers) {
      const calls: Experience[] = [];
      for (let seed = 1; seed <= runs; seed++)
        calls.push(await call(peer, PATHS[path], seed, warmUp, seconds));
      const medians = Object.keys(calls[0]).map((key) => [key, median(calls.map((each) => each[key]))]);
      rows.push({ path, name, calls, ...Object.fromEntries(medians) });
    }
  }
  printTable(
    rows.map((row) => ({
      quality: row.path,
      server: row.name,
      'first picture ms': row.firstPicture.toFixed(0),
      'frozen %': row.frozen.toFixed(1),
      'frozen, each run': row.calls.map(({ frozen }) => frozen.toFixed(1)).join(' '),
      'concealed %': row.concealed.toFixed(1),
      'concealed, each run': row.calls.map(({ concealed }) => concealed.toFixed(1)).join(' '),
      lines: row.lines.toFixed(0),
      fps: row.fps.toFixed(1),
      'kbit/s': row.kbps.toFixed(0),
      'p95 queuing ms': row.queuing95.toFixed(1),
      'lost %': row.lost.toFixed(1),
      'video CE %': row.marked.toFixed(1),
      'audio buffer ms': row.audioBuffer.toFixed(0),
    })),
  );
  return judge(
    [],
    rows.flatMap((row) => (row.name === 'weir' ? misses(row.path, row) : [])),
  );
}
