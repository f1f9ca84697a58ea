import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { variableOf } from '../../src/cli/flags.ts';
import { SettingsSchema } from '../../src/control/settings.ts';
import { requirePeer } from '../support/peers.ts';
import { helm, render } from './chart.ts';
import { ROOT, readText, run, scratchFolder } from './support.ts';

const redis = { url: 'redis://redis:6379' };
const on = { enabled: true, labels: { release: 'monitoring' } };
const EVERYTHING = {
  redis,
  image: { tag: '1.10', pullSecrets: ['registry'] },
  media: { announce: 'nodeExternalIP', ports: 6 },
  settings: { maxLegs: 1_000_000, legMetrics: true, denyDestinations: ['10.0.0.0/8', '::1'] },
  service: { annotations: { note: 'yes' } },
  ng: { enabled: true, allow: ['10.0.0.0/8'] },
  recordings: { existingClaim: 'recordings' },
  tls: { existingSecret: 'certificate', serverName: 'weir.example' },
  autoscaling: { enabled: true },
  disruptionBudget: { maxUnavailable: '25%' },
  serviceMonitor: on,
  prometheusRule: on,
  dashboards: on,
  podAnnotations: { note: 'on' },
  podLabels: { team: 'voice' },
  priorityClassName: 'media',
  nodeSelector: { pool: 'media' },
  tolerations: [{ key: 'media', operator: 'Exists' }],
  affinity: { nodeAffinity: {} },
  topologySpreadConstraints: [{ maxSkew: 1, topologyKey: 'zone', whenUnsatisfiable: 'ScheduleAnyway' }],
};
const VARIANTS = [
  {},
  EVERYTHING,
  { hostNetwork: true, replicas: 3, auth: { existingSecret: 'own' }, redis: { existingSecret: 'redis' } },
  { media: { announce: 'podIP', address: '::', ports: 1000 }, http: { address: '::' } },
];

function modelOf({ apiVersion, kind }) {
  const isCustom = apiVersion.startsWith('monitoring.');
  return `${isCustom ? '@kubernetes-models/prometheus-operator' : 'kubernetes-models'}/${apiVersion}/${kind}`;
}

test('the chart passes helm lint, and renders what Kubernetes and the Prometheus Operator accept', async () => {
  for (const values of VARIANTS) expect(helm(['lint', '--strict'], values)).toContain('0 chart(s) failed');
  const manifests = VARIANTS.flatMap((values) => render(values).all);
  expect(new Set(manifests.map(({ kind }) => kind)).size).toBe(11);
  for (const manifest of manifests) {
    const Model = (await import(modelOf(manifest)))[manifest.kind];
    expect(() => new Model(manifest).validate(), manifest.kind).not.toThrow();
    expect(() => new Model({ ...manifest, metadata: { name: 1 } }).validate()).toThrow();
  }

  // The schemas let unknown fields pass, but their types do not, and so catch a misspelt one.
  const folder = scratchFolder();
  const checks = manifests.map(
    (one) => `(${JSON.stringify(one)}) satisfies import('${modelOf(one)}').I${one.kind};`,
  );
  const compilerOptions = { module: 'NodeNext', strict: true, noEmit: true, skipLibCheck: true, types: [] };
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  writeFileSync(join(folder, 'manifests.mts'), checks.join('\n'));
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: ['manifests.mts'] }));
  run(process.execPath, ['node_modules/typescript/bin/tsc', '--project', folder]);
});

test('monitoring finds the pods, with their read token, and has the rules and dashboards of deploy/', () => {
  const { all, find, container } = render(EVERYTHING);
  const service = all.find(({ kind, metadata }) => kind === 'Service' && metadata.name === 'prod-weir');
  const { spec } = find('ServiceMonitor');
  const { labels } = find('Deployment').spec.template.metadata;
  expect(labels).toMatchObject(service.spec.selector);
  expect(labels).toMatchObject(find('PodDisruptionBudget').spec.selector.matchLabels);
  expect(service.metadata.labels).toMatchObject(spec.selector.matchLabels);
  expect(spec.endpoints[0].port).toBe(service.spec.ports[0].name);
  const token = container.env.find(({ name }) => name === 'WEIR_READ_TOKEN');
  expect(token.valueFrom.secretKeyRef).toMatchObject(spec.endpoints[0].authorization.credentials);

  const rules = find('PrometheusRule').spec;
  const narrowed = readText('deploy/prometheus/alerts.yaml').replaceAll(
    'job="weir"',
    `job="${service.metadata.name}", namespace="calls"`,
  );
  expect(rules).toEqual(parse(narrowed));
  const file = join(scratchFolder(), 'rules.yaml');
  writeFileSync(file, stringify(rules));
  run(requirePeer('promtool'), ['check', 'rules', file]);

  const dashboards = Object.entries(find('ConfigMap').data);
  expect(dashboards).toHaveLength(5);
  for (const [name, json] of dashboards)
    expect(JSON.parse(json)).toEqual(JSON.parse(readText(`deploy/grafana/dashboards/${name}`)));
});

test('every media port is mapped to the same port of the node, unless the pod is reached directly', () => {
  const udp = (values) =>
    render(values)
      .container.ports.filter(({ protocol }) => protocol === 'UDP')
      .map(({ containerPort, hostPort }) => [containerPort, hostPort]);
  expect(udp({ media: { ports: 3 } })).toEqual([20_000, 20_001, 20_002].map((port) => [port, port]));
  const unmapped = [20_000, 20_001].map((port) => [port, undefined]);
  expect([udp({ hostNetwork: true }), udp({ media: { announce: 'podIP' } })]).toEqual([unmapped, unmapped]);
});

test('the TCP port is mapped as the media ports are', () => {
  const tcp = (values) => render(values).container.ports.find(({ name }) => name === 'media-tcp');
  expect(tcp({})).toMatchObject({ containerPort: 19_999, hostPort: 19_999 });
  expect(tcp({ media: { announce: 'podIP', tcpPort: 4443 } })).toEqual({
    name: 'media-tcp',
    protocol: 'TCP',
    containerPort: 4443,
  });
  expect(tcp({ media: { tcp: false } })).toBeUndefined();
});

test('every secret setting comes from the Secret', () => {
  const names = Object.keys(SettingsSchema.properties).filter((name) => /(token|secret)$/i.test(name));
  const auth = Object.fromEntries(names.map((name) => [name, `whsec_${name}-of-sixteen`]));
  const { container, secret } = render({ auth, redis: { url: 'redis+sentinel://one:26379,two:26379/main' } });
  const read = (name) =>
    secret(container.env.find((each) => each.name === variableOf(name)).valueFrom.secretKeyRef);
  expect(names.map(read)).toEqual(Object.values(auth));
});

test.each([
  [{ media: { announce: 'podIP' } }, 1, 0],
  [{ spareNode: true }, 1, 0],
  [{}, 1, 1],
  // Both pods would have the same node id.
  [{ spareNode: true, media: { announce: '192.0.2.1' } }, 0, 1],
])('a new pod is ready before an old one drains, where it can be: %j', (values, maxSurge, maxUnavailable) => {
  const { strategy } = render({ redis, ...values }).find('Deployment').spec;
  expect(strategy.rollingUpdate).toEqual({ maxSurge, maxUnavailable });
});

test.each([
  [{ replica: 2 }, /replica/],
  [{ workers: 0 }, /workers/],
  [{ media: { announce: 'example.com' } }, /announce/],
  [{ auth: { token: 'two words' } }, /token/],
  [{ replicas: 2 }, /need redis.url/],
  [{ autoscaling: { enabled: true } }, /need redis.url/],
  [{ replicas: 2, redis, media: { announce: '192.0.2.1' } }, /cannot share one address/],
  [{ workers: 4, media: { ports: 3 } }, /a shared port for each/],
  [{ hostNetwork: true, media: { firstPort: 60_000 } }, /beyond port 65535/],
  [{ media: { ports: 1000 } }, /Use hostNetwork/],
  [{ redis, autoscaling: { enabled: true, minReplicas: 11 } }, /above autoscaling.maxReplicas/],
  [{ redis, autoscaling: { enabled: true }, resources: { requests: null } }, /needs resources.requests.cpu/],
  [{ settings: { token: 'secret' } }, /settings.token is set by the chart/],
  [{ settings: { joinSecret: 'secret' } }, /settings.joinSecret is set by the chart/],
  [{ ng: { enabled: true } }, /needs ng.allow/],
  [{ media: { tcpPort: 8080 } }, /is also http.port/],
  [{ settings: { webhook: 'http://app' } }, /needs auth.webhookSecret/],
  [{ tls: { existingSecret: 'tls' }, serviceMonitor: on }, /needs tls.serverName/],
])('values that cannot work are refused: %j', (values, message) => {
  requirePeer('helm');
  expect(() => render(values)).toThrow(message);
});
