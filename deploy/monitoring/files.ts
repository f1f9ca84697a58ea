import { execFileSync } from 'node:child_process';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import { rules } from './alerts.ts';
import { application } from './application.ts';
import { congestion } from './congestion.ts';
import { fleet } from './fleet.ts';
import { quality } from './quality.ts';
import { rtcp } from './rtcp.ts';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Every generated file, by path. A chart can read only its own folder, so it gets copies. */
export function generatedFiles(): Map<string, string> {
  const notice = '# Generated from deploy/monitoring by npm run monitoring.\n';
  const alerts = format('yaml', notice + stringify(rules, { lineWidth: 0 }));
  const files = new Map([
    ['deploy/prometheus/alerts.yaml', alerts],
    ['helm/files/alerts.yaml', alerts],
  ]);
  for (const dashboard of [fleet, quality, congestion, rtcp, application]) {
    const json = format('json', JSON.stringify(dashboard));
    files.set(`deploy/grafana/dashboards/${dashboard.uid}.json`, json);
    files.set(`helm/files/dashboards/${dashboard.uid}.json`, json);
  }
  return files;
}

/** As the linter wants it. */
function format(type: 'json' | 'yaml', input: string): string {
  const biome = createRequire(import.meta.url).resolve('@biomejs/biome/bin/biome');
  return execFileSync(process.execPath, [biome, 'format', `--stdin-file-path=file.${type}`], {
    cwd: ROOT,
    input,
    encoding: 'utf8',
  });
}
