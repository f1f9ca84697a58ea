import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { variableOf } from '../../src/cli/flags.ts';
import { SettingsSchema } from '../../src/control/settings.ts';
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

const REQUIRED = {
  WEIR_TOKEN: 'control-token',
  WEIR_ANNOUNCE: '127.0.0.2',
  WEIR_STATE_SECRET: 'sixteen-or-more-letters',
  REDIS_PASSWORD: 'password',
  GRAFANA_PASSWORD: 'password',
};

/** The Compose file as Compose itself resolves it, which needs no Docker daemon. */
function composeConfig(env: Record<string, string>) {
  const args = ['--file=deploy/compose.yaml', '--env-file=/dev/null', 'config', '--format=json'];
  const options = { cwd: ROOT, env: { HOME: scratchFolder(), ...env }, stdio: 'pipe' };
  return JSON.parse(execFileSync(requirePeer('docker-compose'), args, options));
}

test('Compose names a missing variable, and gives Prometheus the read token if there is one', () => {
  requirePeer('docker-compose');
  expect(() => composeConfig({ ...REQUIRED, WEIR_ANNOUNCE: '' })).toThrow(/WEIR_ANNOUNCE.*set it to the IP/);
  const source = (env) => composeConfig({ ...REQUIRED, ...env }).secrets['weir-token'].environment;
  expect([source({}), source({ WEIR_READ_TOKEN: 'reader' })]).toEqual(['WEIR_TOKEN', 'WEIR_READ_TOKEN']);
});

test("Weir starts with the Compose file's variables and Redis, on top of the image's", async () => {
  const { first, last, range } = await reservePorts();
  const { services } = composeConfig({
    ...REQUIRED,
    WEIR_MEDIA_PORTS: range,
    WEIR_TCP_PORT: `${first + 1}`,
    WEIR_WORKERS: '1',
  });
  const { environment, ports, stop_grace_period: grace } = services.weir;
  for (const port of [first, last]) {
    expect(ports).toContainEqual(
      expect.objectContaining({ protocol: 'udp', target: port, published: `${port}` }),
    );
  }
  expect(ports).toContainEqual(
    expect.objectContaining({ protocol: 'tcp', target: first + 1, published: `${first + 1}` }),
  );
  expect(services.weir.volumes.map(({ target }) => target)).toContain(environment.WEIR_RECORDINGS);
  const [, minutes, seconds] = /^(\d+)m(\d+)s$/.exec(grace);
  expect(60 * minutes + Number(seconds)).toBeGreaterThan(Number(environment.WEIR_DRAIN_TIMEOUT));
  const mounts = Object.values(services).flatMap(({ volumes }) => volumes);
  expect(mounts.filter(({ type, source }) => type === 'bind' && !existsSync(source))).toEqual([]);
  const secrets = Object.keys(SettingsSchema.properties).filter((name) => /(token|secret)$/i.test(name));
  expect(Object.keys(environment)).toEqual(expect.arrayContaining(secrets.map(variableOf)));

  const redis = await startRedis(...services.redis.command);
  const weir = await serveWith({
    ...assignments('deploy/Dockerfile', 'ENV '),
    ...environment,
    XDG_STATE_HOME: scratchFolder(),
    WEIR_RECORDINGS: scratchFolder(),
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
  const [, folders] = /^StateDirectory=(.*)$/m.exec(readText('deploy/weir.service'));
  expect(readdirSync(folder).sort()).toEqual(folders.split(' '));
});
