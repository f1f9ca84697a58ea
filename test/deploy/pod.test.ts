import { once } from 'node:events';
import { copyFileSync, readdirSync } from 'node:fs';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { makeCertificate } from '../support/certificates.ts';
import { apiClient, reservePorts, udpClient } from '../support/server.ts';
import { FIELDS, schedule } from './chart.ts';
import { call, startRedis } from './support.ts';

test('by default a pod passes its probes, carries media on shared ports alone, and drains', async () => {
  const { start, container, pod, first, variablesOf, find, secret } = await schedule({
    serviceMonitor: { enabled: true },
  });
  const weir = await start();
  const probe = async (name) => (await fetch(weir.url + container[name].httpGet.path)).status;
  for (const name of ['startupProbe', 'livenessProbe', 'readinessProbe']) expect(await probe(name)).toBe(200);
  expect((await fetch(`${weir.url}/metrics`)).status).toBe(401);
  const prometheus = apiClient(
    weir.url,
    secret(find('ServiceMonitor').spec.endpoints[0].authorization.credentials),
  );
  expect(await prometheus.metric('weir_worker_up')).toBe(2);
  await expect(prometheus.createRoom()).rejects.toThrow('403');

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

test('with a certificate, a pod serves HTTPS, and is probed, scraped and called by it', async () => {
  const { start, container, find, variablesOf } = await schedule({
    tls: { existingSecret: 'certificate', serverName: 'weir.example' },
    redis: { url: `redis://127.0.0.1:${await startRedis()}` },
    serviceMonitor: { enabled: true },
  });
  const { WEIR_TLS_CERT, WEIR_TLS_KEY, WEIR_ADVERTISE } = variablesOf(container);
  const { cert, key } = makeCertificate();
  copyFileSync(cert, WEIR_TLS_CERT);
  copyFileSync(key, WEIR_TLS_KEY);
  const schemes = [
    ...[(await start()).url, WEIR_ADVERTISE].map((url) => url.split(':')[0]),
    ...['startupProbe', 'livenessProbe', 'readinessProbe'].map((name) => container[name].httpGet.scheme),
    find('ServiceMonitor').spec.endpoints[0].scheme,
  ];
  expect(schemes.map((scheme) => scheme.toLowerCase())).toEqual(Array(6).fill('https'));
});

test('a pod listens on the TCP and ng ports that it declares, and records onto its claim', async () => {
  const { first } = await reservePorts();
  const { start, container, pod, variablesOf } = await schedule({
    media: { tcpPort: first },
    ng: { enabled: true, port: first + 1, allow: ['127.0.0.1'] },
    recordings: { existingClaim: 'claim' },
  });
  const weir = await start();
  const portOf = (wanted) => container.ports.find(({ name }) => name === wanted).containerPort;
  const socket = connect(portOf('media-tcp'), FIELDS['status.hostIP']);
  await once(socket, 'connect');
  socket.destroy();
  const proxy = await udpClient();
  proxy.send(Buffer.from('1 d7:command4:pinge'), portOf('ng'));
  expect(String(await proxy.receive())).toContain('pong');

  await weir.post('/v1/recordings', { room: await weir.createRoom({ mode: 'sfu' }) });
  expect(readdirSync(variablesOf(container).WEIR_RECORDINGS)).toHaveLength(1);
  expect(pod.volumes).toContainEqual({ name: 'recordings', persistentVolumeClaim: { claimName: 'claim' } });
  expect(pod.securityContext.fsGroup).toBe(pod.securityContext.runAsGroup);
});
