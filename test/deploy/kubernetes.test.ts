import { execFile } from 'node:child_process';
import { copyFileSync, writeFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { expect, test, vi } from 'vitest';
import { until } from '../support/server.ts';
import { useApiServer } from './api-server.ts';
import { render, schedule } from './chart.ts';

vi.setConfig({ testTimeout: 180_000 });
const { call, helm, deploy, port, caFile } = useApiServer();
const redis = { url: 'redis://redis:6379' };
const deploymentIn = (namespace: string) => `/apis/apps/v1/namespaces/${namespace}/deployments/weir`;

test('an upgrade keeps the secrets and the pods, also into autoscaling, and an uninstall leaves nothing', async () => {
  const values = { redis, replicas: 3, media: { announce: 'nodeExternalIP' }, dashboards: { enabled: true } };
  const read = async () => {
    const { spec } = await call('GET', deploymentIn('calls'));
    const { data } = await call('GET', '/api/v1/namespaces/calls/secrets/weir');
    return { replicas: spec.replicas, template: spec.template, data };
  };
  await deploy('calls', values);
  const installed = await read();
  expect(installed.replicas).toBe(3);
  expect(new Set(['token', 'readToken', 'stateSecret'].map((key) => installed.data[key])).size).toBe(3);

  const autoscaled = { ...values, autoscaling: { enabled: true } };
  await deploy('calls', autoscaled);
  expect(await read()).toEqual(installed);
  // As the autoscaler would.
  await call('PATCH', `${deploymentIn('calls')}/scale`, { spec: { replicas: 7 } });
  await deploy('calls', { ...autoscaled, auth: { joinSecret: 'of sixteen characters or more' } });
  const upgraded = await read();
  expect(upgraded).toMatchObject({ replicas: 7, data: installed.data });
  expect(upgraded.template).not.toEqual(installed.template);

  const paths = render(autoscaled).all.map(({ apiVersion, kind }) => {
    const group = apiVersion === 'v1' ? '/api/v1' : `/apis/${apiVersion}`;
    return `${group}/${kind.toLowerCase()}s?labelSelector=app.kubernetes.io/name%3Dweir`;
  });
  const counts = () => Promise.all(paths.map(async (path) => (await call('GET', path)).items.length));
  expect(await counts()).toEqual(Array(9).fill(1));
  await helm('calls', ['uninstall', 'weir']);
  expect(await counts()).toEqual(Array(9).fill(0));
});

// A patch from Helm 3 identifies a container's port by its number alone, and so could confuse TCP with UDP.
test.each(['true', 'false'])(
  'an upgrade adds and removes the TCP port, with --server-side=%s',
  async (serverSide) => {
    const namespace = `ports-${serverSide}`;
    for (const tcp of [false, true, false]) {
      const values = { media: { tcp } };
      await deploy(namespace, values, `--server-side=${serverSide}`);
      const [{ ports }] = (await call('GET', deploymentIn(namespace))).spec.template.spec.containers;
      const expected = render(values).container.ports.map((port) => ({ protocol: 'TCP', ...port }));
      expect(new Set(ports)).toEqual(new Set(expected));
    }
  },
);

test.each([
  [
    'restricted',
    { media: { announce: 'podIP' }, tls: { existingSecret: 'tls' }, recordings: { existingClaim: 'claim' } },
    /^admitted$/,
  ],
  ['baseline', {}, /violates PodSecurity "baseline:latest": hostPort \([^)]*\)$/],
  ['privileged', { hostNetwork: true, media: { announce: 'nodeExternalIP' } }, /^admitted$/],
])('Pod Security at the level %s judges %j as the manual says', async (level, values, verdict) => {
  const labels = { 'pod-security.kubernetes.io/enforce': level };
  await call('POST', '/api/v1/namespaces', { metadata: { name: level, labels } });
  const pod = { metadata: { name: 'weir' }, spec: render(values).pod };
  const reply = await call('POST', `/api/v1/namespaces/${level}/pods?dryRun=All&fieldValidation=Strict`, pod);
  expect(reply.kind === 'Pod' ? 'admitted' : reply.message).toMatch(verdict);
});

test("the init container reads its node's external address, under an account that can do no more", async () => {
  const values = { media: { announce: 'nodeExternalIP' } };
  await deploy('edge', values);
  const account = (await call('GET', deploymentIn('edge'))).spec.template.spec.serviceAccountName;
  const accounts = '/api/v1/namespaces/edge/serviceaccounts';
  const tokenOf = async (name) =>
    (await call('POST', `${accounts}/${name}/token`, { spec: {} })).status.token;
  await call('POST', accounts, { metadata: { name: 'other' } });
  const addresses = [
    { type: 'InternalIP', address: '127.0.0.2' },
    { type: 'ExternalIP', address: '::1' },
  ];
  await call('POST', '/api/v1/nodes', { metadata: { name: 'node-1' }, status: { addresses } });
  const token = await tokenOf(account);
  const asAccount = (path) => call('GET', path, undefined, token);
  await until('the role to apply', async () => (await asAccount('/api/v1/nodes/node-1')).kind === 'Node');
  for (const path of ['/api/v1/nodes', '/api/v1/namespaces/edge/secrets/weir']) {
    expect(await asAccount(path)).toMatchObject({ code: 403 });
  }

  const { start, pod, variablesOf } = await schedule(values);
  const [init] = pod.initContainers;
  const env = { ...variablesOf(init), KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: port() };
  copyFileSync(caFile(), env.NODE_EXTRA_CA_CERTS);
  const runInit = (token) => {
    writeFileSync(env.TOKEN_FILE, token);
    return promisify(execFile)(process.execPath, [...init.command.slice(1), ...init.args], { env });
  };
  await expect(runInit(await tokenOf('other'))).rejects.toThrow('Kubernetes answered 403');
  await expect(runInit(token)).rejects.toThrow('Node node-1 has no IPv4 ExternalIP');
  addresses.push({ type: 'ExternalIP', address: '127.0.0.4' });
  await call('PATCH', '/api/v1/nodes/node-1/status', { status: { addresses } });
  await runInit(token);
  const weir = await start();
  const { leg } = await weir.join(await weir.createRoom(), { port: 'shared' });
  expect(leg.local.address).toBe('127.0.0.4');
});
