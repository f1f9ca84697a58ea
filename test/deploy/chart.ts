import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { requirePeer } from '../support/peers.ts';
import { reservePorts } from '../support/server.ts';
import { run, scratchFolder, serveWith } from './support.ts';

/** Runs a helm command on the chart. Neither `lint` nor `template` speaks to a cluster. */
export const helm = (command: string[], values: object) =>
  run(requirePeer('helm'), [...command, 'helm', '--namespace=calls', '--values=-'], JSON.stringify(values))
    .stdout;

/** The manifests of a release named "prod", read as Kubernetes reads YAML. */
export function render(values: object) {
  const all = parseAllDocuments(helm(['template', 'prod'], values), { version: '1.1' }).map((document) => {
    if (document.errors.length > 0) throw document.errors[0];
    return document.toJS();
  });
  const find = (kind: string) => all.find((manifest) => manifest.kind === kind);
  const pod = find('Deployment').spec.template.spec;
  const secret = ({ name, key, optional = false }) => {
    const { data } = all.find(({ kind, metadata }) => kind === 'Secret' && metadata.name === name);
    if (optional && !data[key]) return '';
    return Buffer.from(data[key], 'base64').toString();
  };

  /** A container's variables as the kubelet would give them, with its volumes moved under `folder`. */
  const environment = (container, fields: Record<string, string>, folder: string) => {
    const env = {};
    for (const { name, value, valueFrom } of container.env) {
      if (valueFrom?.secretKeyRef) env[name] = secret(valueFrom.secretKeyRef);
      else if (valueFrom) env[name] = fields[valueFrom.fieldRef.fieldPath];
      else if (container.volumeMounts.some(({ mountPath }) => value.startsWith(mountPath)))
        env[name] = join(folder, value);
      else env[name] = value.replace(/\$\((\w+)\)/g, (_, other) => env[other]);
    }
    return env;
  };
  return { all, find, pod, container: pod.containers[0], secret, environment };
}

export const FIELDS = {
  'status.hostIP': '127.0.0.2',
  'status.podIP': '127.0.0.3',
  'spec.nodeName': 'node-1',
};

/** Renders the chart onto free ports, and makes the pod's volumes. */
export async function schedule(values) {
  const { first } = await reservePorts();
  const release = render({ ...values, media: { tcpPort: first, ...values.media, firstPort: first } });
  const folder = scratchFolder();
  for (const { volumeMounts } of [release.container, ...(release.pod.initContainers ?? [])])
    for (const { mountPath } of volumeMounts) mkdirSync(join(folder, mountPath), { recursive: true });
  const variablesOf = (container) => release.environment(container, FIELDS, folder);
  const start = () => serveWith(variablesOf(release.container), release.container.args);
  return { ...release, first, variablesOf, start };
}
