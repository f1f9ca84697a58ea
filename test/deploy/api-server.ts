import { execFile, spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { request } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { afterAll } from 'vitest';
import { beforeAllWith, requirePeer } from '../support/peers.ts';
import { reservePorts, until } from '../support/server.ts';
import { ROOT } from './support.ts';

/** One Kubernetes API server on loopback for the calling file. It has no controllers or kubelet, so no pod runs. */
export function useApiServer() {
  const children = [];
  let folder: string;
  let ports: Awaited<ReturnType<typeof reservePorts>>;
  const port = () => ports.first + 3;
  const caFile = () => join(folder, 'certs/apiserver.crt');

  /** Resolves with the reply's body, whatever its status. */
  async function call(method: string, path: string, body?: object, token = 'admin') {
    const type = method === 'PATCH' ? 'application/merge-patch+json' : 'application/json';
    const headers = { authorization: `Bearer ${token}`, 'content-type': type };
    const sent = request({
      host: '127.0.0.1',
      port: port(),
      path,
      method,
      headers,
      ca: readFileSync(caFile()),
    });
    const [response] = await once(sent.end(JSON.stringify(body)), 'response');
    return json(response);
  }

  beforeAllWith(
    ['etcd', 'kube-apiserver', 'helm'],
    async () => {
      folder = mkdtempSync(join(tmpdir(), 'weir-kubernetes-'));
      ports = await reservePorts();
      const [etcd, peers] = [1, 2].map((offset) => `http://127.0.0.1:${ports.first + offset}`);
      const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
      writeFileSync(join(folder, 'key'), privateKey.export({ type: 'sec1', format: 'pem' }));
      writeFileSync(join(folder, 'tokens'), 'admin,admin,1,system:masters\n');
      const cluster = { server: `https://127.0.0.1:${port()}`, 'certificate-authority': caFile() };
      const config = {
        'current-context': 'test',
        clusters: [{ name: 'test', cluster }],
        users: [{ name: 'test', user: { token: 'admin' } }],
        contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
      };
      writeFileSync(join(folder, 'config'), JSON.stringify(config), { mode: 0o600 });

      let log = '';
      const start = (program: string, flags: Record<string, unknown>) => {
        const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
        const child = spawn(requirePeer(program), args, { cwd: folder, stdio: ['ignore', 'ignore', 'pipe'] });
        child.stderr.on('data', (text) => (log = (log + text).slice(-4000)));
        children.push(child);
      };
      start('etcd', { 'listen-client-urls': etcd, 'advertise-client-urls': etcd, 'listen-peer-urls': peers });
      start('kube-apiserver', {
        'etcd-servers': etcd,
        'cert-dir': 'certs',
        'bind-address': '127.0.0.1',
        'advertise-address': '127.0.0.1',
        'secure-port': port(),
        'endpoint-reconciler-type': 'none',
        'authorization-mode': 'RBAC',
        'token-auth-file': 'tokens',
        'service-account-issuer': 'https://kubernetes.test',
        'service-account-key-file': 'key',
        'service-account-signing-key-file': 'key',
        'service-cluster-ip-range': '10.0.0.0/24',
        // No controller is there to make each namespace's default account.
        'disable-admission-plugins': 'ServiceAccount',
      });
      const isReady = async () => {
        if (children.some(({ exitCode }) => exitCode !== null)) throw new Error(`A server ended: ${log}`);
        const service = await call('GET', '/api/v1/namespaces/default/services/kubernetes').catch(() => ({}));
        return service.kind === 'Service';
      };
      await until('the API server', isReady, 150_000);
    },
    180_000,
  );

  afterAll(async () => {
    await Promise.all(children.map((child) => child.kill('SIGKILL') && once(child, 'exit')));
    ports?.release();
    if (folder) rmSync(folder, { recursive: true });
  });

  /** Runs Helm with no configuration but this server's. */
  function helm(namespace: string, args: string[], values?: object) {
    const env = { HOME: folder, KUBECONFIG: join(folder, 'config') };
    const all = [...args, `--namespace=${namespace}`, ...(values ? ['--values=-'] : [])];
    const running = promisify(execFile)(requirePeer('helm'), all, { cwd: ROOT, env });
    running.child.stdin.end(JSON.stringify(values));
    return running;
  }

  return {
    call,
    helm,
    port,
    caFile,
    /** Installs or upgrades the release named "weir". */
    deploy: (namespace: string, values: object, ...flags: string[]) =>
      helm(namespace, ['upgrade', '--install', '--create-namespace', ...flags, 'weir', 'helm'], values),
  };
}
