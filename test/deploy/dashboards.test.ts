import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { stringify } from 'yaml';
import { rules } from '../../deploy/monitoring/alerts.ts';
import { generatedFiles } from '../../deploy/monitoring/files.ts';
import { requirePeer } from '../support/peers.ts';
import { reservePorts, startServer, udpClient, until } from '../support/server.ts';
import { keepBusy } from './busy.ts';
import { ROOT, readText, run, scratchFolder } from './support.ts';

const FOLDERS = ['deploy/grafana/dashboards', 'helm/files/dashboards'];
const filesIn = (folder) => readdirSync(join(ROOT, folder)).map((name) => `${folder}/${name}`);

/** What Grafana would put in. */
const VARIABLES = { $job: 'weir', $instance: '.+', $__rate_interval: '1m' };

/** Faults, and what `keepBusy` does not do. These must return data too, but it may be zero. */
const QUIET = [
  ...['Kernel drops', 'Worker faults', 'RTCP dropped', 'Pause messages dropped', 'Collisions'],
  ...['SSRCs refused', 'Drops', 'Data channel traffic', 'Pacer', 'Circuit breakers'],
  ...['Cluster', 'Failovers', 'Cascade trunks', 'Cascade packets', 'Overload', 'Kinds of loss'],
  ...['Joins refused', 'Sockets cut off', 'Certificates', 'Webhook events', 'Webhook queue'],
  ...['ICE over TCP', 'Recordings', 'Recorded data', 'Frames not recorded', 'Drains', 'Legs yet to move'],
  ...['Key frame replays', 'Key frame history'],
  ...['Redundant audio', 'SIP calls', 'ng commands', 'Digits and fax', 'Data channels', 'Data messages'],
  ...['L4S legs', 'Marks and losses'],
];

async function startPrometheus(weir) {
  const folder = scratchFolder();
  const targets = [new URL(weir.url).host];
  const config = {
    global: { scrape_interval: '500ms' },
    scrape_configs: [{ job_name: 'weir', static_configs: [{ targets }] }],
  };
  writeFileSync(join(folder, 'prometheus.yml'), stringify(config));
  const flags = [
    '--config.file=prometheus.yml',
    '--storage.tsdb.path=data',
    '--web.listen-address=127.0.0.1:0',
  ];
  const child = spawn(requirePeer('prometheus'), flags, { cwd: folder });
  const closed = once(child, 'close');
  onTestFinished(async () => void (child.kill('SIGKILL') && (await closed)));
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  await until('Prometheus to be ready', () => log.includes('ready to receive web requests'));
  const [, address] = /"Listening on" address=(\S+)/.exec(log);

  /** The values that a query gives now. */
  return async (query) => {
    const reply = await fetch(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`);
    const { data, error } = await reply.json();
    if (error) throw new Error(`${query}: ${error}`);
    return data.result.map(({ value }) => Number(value[1]));
  };
}

test('the committed dashboards and rules are not stale', () => {
  const files = generatedFiles();
  const stale = [...files].filter(([path, text]) => readText(path) !== text).map(([path]) => path);
  expect(stale, 'Run npm run monitoring').toEqual([]);
  expect(FOLDERS.flatMap(filesIn).filter((path) => !files.has(path))).toEqual([]);
});

test('every metric is on a dashboard, unless it is deprecated', async () => {
  const text = await (await startServer()).get('/metrics');
  const names = [...text.matchAll(/^# HELP (\w+) (?!Deprecated)/gm)].map(([, name]) => name);
  expect(names.length).toBeGreaterThan(90);
  const queries = filesIn(FOLDERS[0]).map(readText).join();
  const missing = names.filter((name) => !new RegExp(`\\b${name}(_bucket|_count)?\\{`).test(queries));
  expect(missing, 'Add each to a panel in deploy/monitoring, and run npm run monitoring').toEqual([]);
});

test("every panel's queries return data from a busy Weir", { timeout: 120_000 }, async () => {
  const ng = (await reservePorts()).first;
  const weir = await startServer({ args: [`--state=${scratchFolder()}`, `--ng=${ng}`] });
  const evaluate = await startPrometheus(weir);
  await keepBusy(weir);
  // The series of an ng command appear with its first use. This offer lacks its SDP, and so is an error.
  (await udpClient()).send(Buffer.from('1 d7:command5:offere'), ng);
  const panels = filesIn(FOLDERS[0]).flatMap((path) => JSON.parse(readText(path)).panels);
  expect(panels.length).toBeGreaterThan(40);
  expect(JSON.stringify(panels)).not.toMatch(/vector\(|absent\(/);

  const faultOf = async ({ title, targets }) => {
    const results = await Promise.all(
      targets.map(({ expr }) => evaluate(expr.replace(/\$\w+/g, (name) => VARIABLES[name]))),
    );
    if (results.some((values) => values.length === 0)) return `${title}: no data`;
    if (!results.flat().every(Number.isFinite)) return `${title}: not a number`;
    if (!QUIET.includes(title) && !results.flat().some((value) => value > 0)) return `${title}: all zero`;
  };
  // Gauges come and go, so a panel is done with once it has been seen to work.
  const waiting = new Map(panels.map((panel) => [panel, '']));
  const faults = async () => {
    for (const panel of waiting.keys()) {
      const fault = await faultOf(panel);
      if (fault) waiting.set(panel, fault);
      else waiting.delete(panel);
    }
    return [...waiting.values()];
  };
  await expect.poll(faults, { timeout: 60_000, interval: 500 }).toEqual([]);

  // An alert on a misspelt metric or label would never fire. Those about failures have nothing to select here.
  const selectors = rules.groups[0].rules.flatMap(({ expr }) => expr.match(/\w+\{[^}]*\}/g));
  for (const selector of selectors) {
    const healthy = selector.replace('native="false"', 'native="true"').replace('"5.."', '"2.."');
    expect(await evaluate(healthy), selector).not.toEqual([]);
  }

  const { stdout, stderr } = run(requirePeer('promtool'), ['check', 'metrics'], await weir.get('/metrics'));
  expect(stdout + stderr).toBe('');
});
