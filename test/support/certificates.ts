import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { requirePeer } from './peers.ts';
import { scratchFolder } from './restarts.ts';

/** A new self-signed certificate for `name`, as files and as Weir's flags. */
export function makeCertificate(name = 'IP:127.0.0.1', days = 2) {
  const folder = scratchFolder();
  const [cert, key] = ['cert.pem', 'key.pem'].map((file) => join(folder, file));
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=weir'.split(' ');
  const more = ['-days', `${days}`, '-addext', `subjectAltName=${name}`, '-out', cert, '-keyout', key];
  execFileSync(requirePeer('openssl'), [...request, ...more], { stdio: 'ignore' });
  return { cert, key, pem: readFileSync(cert, 'utf8'), args: [`--tls-cert=${cert}`, `--tls-key=${key}`] };
}
