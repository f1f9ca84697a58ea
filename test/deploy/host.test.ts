import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { requirePeer } from '../support/peers.ts';
import { reservePorts } from '../support/server.ts';
import { call, ROOT, readText, run, scratchFolder, serveWith, startRedis } from './support.ts';

/** The `NAME=value` pairs on the lines that begin with `keyword`. */
const assignments = (path, keyword) =>
  Object.fromEntries(
    readText(path)
      .split('\n')
      .filter((line) => line.startsWith(keyword))
      .flatMap((line) => line.slice(keyword.length).split(' '))
      .map((pair) => pair.split('=')),
  );

test("Weir starts with the Compose file's variables and Redis, on top of the image's", async () => {
  const given = {
    WEIR_TOKEN: 'control-token',
    WEIR_ANNOUNCE: '127.0.0.2',
    WEIR_MEDIA_PORTS: (await reservePorts()).range,
    WEIR_WORKERS: '1',
    WEIR_STATE_SECRET: 'sixteen-or-more-letters',
    REDIS_PASSWORD: 'password',
    GRAFANA_PASSWORD: 'password',
  };
  const text = readText('deploy/compose.yaml').replace(
    /\$\{(\w+)(?::-([^}]*)|:\?[^}]*)?\}/g,
    (_, name, fallback) => given[name] ?? fallback ?? expect.fail(`${name} is required`),
  );
  const { services } = parse(text);
  const { environment, ports, stop_grace_period: grace } = services.weir;
  expect(ports).toContain(`${environment.WEIR_MEDIA_PORTS}:${environment.WEIR_MEDIA_PORTS}/udp`);
  expect(Number.parseInt(grace, 10)).toBeGreaterThan(environment.WEIR_DRAIN_TIMEOUT);
  const mounts = Object.values(services).flatMap(({ volumes }) => volumes.map((one) => one.split(':')[0]));
  expect(mounts.filter((path) => path.startsWith('.') && !existsSync(join(ROOT, 'deploy', path)))).toEqual(
    [],
  );

  const redis = await startRedis(...services.redis.command);
  const weir = await serveWith({
    ...assignments('deploy/Dockerfile', 'ENV '),
    ...environment,
    XDG_STATE_HOME: scratchFolder(),
    WEIR_STATE: environment.WEIR_STATE.replace('redis:6379', `127.0.0.1:${redis}`),
  });
  expect(await call(weir)).toMatchObject({ address: '127.0.0.2' });
  expect(await weir.metric('weir_state_writes_total')).toBeGreaterThan(0);
});

test("promtool accepts the Compose file's Prometheus settings", () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'weir-token'), 'token');
  const config = readText('deploy/prometheus/prometheus.yml')
    .replace('/run/secrets', folder)
    .replace('alerts.yaml', join(ROOT, 'deploy/prometheus/alerts.yaml'));
  writeFileSync(join(folder, 'prometheus.yml'), config);
  const { stdout } = run(requirePeer('promtool'), ['check', 'config', join(folder, 'prometheus.yml')]);
  expect(stdout).toContain('1 rule files found');
});

test('systemd finds no fault in the unit, and Weir starts with its variables', async () => {
  const { stdout, stderr } = run(requirePeer('systemd-analyze'), [
    'verify',
    '--man=no',
    'deploy/weir.service',
  ]);
  // It only warns of a key that it does not know, and speaks of the host's own units too.
  expect(stdout + stderr).not.toContain('weir.service');

  const folder = scratchFolder();
  const variables = Object.entries(assignments('deploy/weir.service', 'Environment='));
  const unit = Object.fromEntries(variables.map(([name, value]) => [name, value.replace('%S', folder)]));
  const [, patience] = /^TimeoutStopSec=(\d+)$/m.exec(readText('deploy/weir.service'));
  expect(Number(patience)).toBeGreaterThan(Number(unit.WEIR_DRAIN_TIMEOUT));
  const own = { WEIR_HTTP: '127.0.0.1:0', WEIR_MEDIA_ADDRESS: '127.0.0.1', WEIR_WORKERS: '1' };
  await call(await serveWith({ ...unit, ...own, WEIR_MEDIA_PORTS: (await reservePorts()).range }));
  expect(existsSync(join(folder, 'weir'))).toBe(true);
});
