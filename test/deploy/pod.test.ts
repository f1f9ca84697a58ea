import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { requirePeer } from '../support/peers.ts';
import { reservePorts } from '../support/server.ts';
import { render } from './chart.ts';
import { call, run, scratchFolder, serveWith, startRedis } from './support.ts';

const FIELDS = { 'status.hostIP': '127.0.0.2', 'status.podIP': '127.0.0.3', 'spec.nodeName': 'node-1' };

/** Renders the chart onto free ports, and makes the pod's volumes. */
async function schedule(values) {
  const { first } = await reservePorts();
  const release = render({ ...values, media: { ...values.media, firstPort: first } });
  const folder = scratchFolder();
  for (const { volumeMounts } of [release.container, ...(release.pod.initContainers ?? [])])
    for (const { mountPath } of volumeMounts) mkdirSync(join(folder, mountPath), { recursive: true });
  const variablesOf = (container) => release.environment(container, FIELDS, folder);
  const start = () => serveWith(variablesOf(release.container), release.container.args);
  return { ...release, first, variablesOf, start };
}

test('by default a pod passes its probes, carries media on shared ports alone, and drains', async () => {
  const { start, container, pod, first, variablesOf } = await schedule({});
  const weir = await start();
  const probe = async (name) => (await fetch(weir.url + container[name].httpGet.path)).status;
  for (const name of ['startupProbe', 'livenessProbe', 'readinessProbe']) expect(await probe(name)).toBe(200);
  expect((await fetch(`${weir.url}/metrics`)).status).toBe(401);
  expect(await weir.metric('weir_worker_up')).toBe(2);

  const calls = [await call(weir), await call(weir)];
  for (const { address, port } of calls) {
    expect(address).toBe(FIELDS['status.hostIP']);
    expect([first, first + 1]).toContain(port);
  }
  await expect(weir.join(calls[0].room)).rejects.toThrow(/503.*port/);

  expect(pod.terminationGracePeriodSeconds).toBeGreaterThan(
    Number(variablesOf(container).WEIR_DRAIN_TIMEOUT),
  );
  weir.child.kill('SIGTERM');
  await expect.poll(() => probe('readinessProbe')).toBe(503);
  expect(await probe('livenessProbe')).toBe(200);
  for (const { room } of calls) await weir.delete(`/v1/rooms/${room}`);
  expect(await weir.exited).toMatchObject({ code: 0 });
});

test('on the host network with Redis, legs get ports of their own and outlive the container', async () => {
  const { start, pod, first } = await schedule({
    hostNetwork: true,
    replicas: 2,
    media: { announce: 'podIP', ports: 100 },
    redis: { url: `redis://127.0.0.1:${await startRedis()}` },
    settings: { maxLegs: 1_000_000, legMetrics: true, denyDestinations: ['127.0.0.8', '127.0.0.9'] },
  });
  expect(pod).toMatchObject({ hostNetwork: true, dnsPolicy: 'ClusterFirstWithHostNet' });
  const weir = await start();
  const { room, address } = await call(weir);
  expect(address).toBe(FIELDS['status.podIP']);
  const { leg } = await weir.join(room);
  expect(leg.local.port).toBeGreaterThan(first + 1);
  await expect(weir.join(room, { remote: { address: '127.0.0.9', port: 5004 } })).rejects.toThrow(/403/);

  await weir.stop('SIGKILL');
  const again = await start();
  expect((await again.get(`/v1/rooms/${room}/legs/${leg.id}`)).local).toEqual(leg.local);
});

test("a pod announces its node's external address, or says why it cannot", async () => {
  const { start, pod, variablesOf } = await schedule({ media: { announce: 'nodeExternalIP' } });
  const [init] = pod.initContainers;
  const env = variablesOf(init);
  const key = join(scratchFolder(), 'key.pem');
  run(requirePeer('openssl'), [
    ...'req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=kubernetes'.split(' '),
    ...['-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', env.NODE_EXTRA_CA_CERTS],
  ]);
  const addresses = [
    { type: 'InternalIP', address: '127.0.0.2' },
    { type: 'ExternalIP', address: '::1' },
  ];
  const tls = { key: readFileSync(key), cert: readFileSync(env.NODE_EXTRA_CA_CERTS) };
  const kubernetes = createServer(tls, ({ url, headers }, response) => {
    const allowed = url === '/api/v1/nodes/node-1' && headers.authorization === 'Bearer account';
    response.writeHead(allowed ? 200 : 403).end(JSON.stringify({ status: { addresses } }));
  });
  await once(kubernetes.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void kubernetes.close());
  const service = {
    KUBERNETES_SERVICE_HOST: '127.0.0.1',
    KUBERNETES_SERVICE_PORT: kubernetes.address().port,
  };
  const runInit = (token) => {
    writeFileSync(env.TOKEN_FILE, token);
    const args = [...init.command.slice(1), ...init.args];
    return promisify(execFile)(process.execPath, args, { env: { ...env, ...service } });
  };

  await expect(runInit('other')).rejects.toThrow('Kubernetes answered 403');
  await expect(runInit('account')).rejects.toThrow('Node node-1 has no IPv4 ExternalIP');
  addresses.push({ type: 'ExternalIP', address: '127.0.0.4' });
  await runInit('account');
  const weir = await start();
  const { leg } = await weir.join(await weir.createRoom(), { port: 'shared' });
  expect(leg.local.address).toBe('127.0.0.4');
});
