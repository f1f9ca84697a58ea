import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { readConfiguration } from '../../src/cli/configuration.ts';
import { flagOf } from '../../src/cli/flags.ts';
import { resolveSettings, SettingsSchema } from '../../src/control/settings.ts';

const folder = mkdtempSync(join(tmpdir(), 'weir-'));
afterAll(() => rmSync(folder, { recursive: true }));

function config(content: string | Buffer) {
  const path = join(folder, 'weir.yaml');
  writeFileSync(path, content);
  return ['--config', path];
}

const settings = (args: string[], env = {}) => resolveSettings(readConfiguration(args, env).options);

test('flags win over variables, variables over the file, and the file over defaults', () => {
  const file = config('workers: 1\nmax-rooms: 1\nmaxLegs: 1\n');
  expect(settings([...file, '--workers=3'], { WEIR_WORKERS: '2', WEIR_MAX_ROOMS: '2' })).toMatchObject({
    workers: 3,
    maxRooms: 2,
    maxLegs: 1,
    http: { host: '127.0.0.1', port: 8080 },
    announce: '127.0.0.1',
  });
});

test('switches and lists are read in each of their spellings', () => {
  const args = '--leg-metrics --no-native --deny-destinations 10.0.0.0/8,::1 --deny-destinations=192.0.2.1';
  expect(settings(args.split(' '), { WEIR_SEGMENTATION: 'false', WEIR_TOKEN: '' })).toMatchObject({
    legMetrics: true,
    native: false,
    segmentation: false,
    token: undefined,
    denyDestinations: ['10.0.0.0/8', '::1', '192.0.2.1'],
  });
});

test('the variables that Kubernetes adds for a Service named weir do not stop the start', () => {
  const env = {
    WEIR_SERVICE_HOST: '192.0.2.1',
    WEIR_PORT: 'tcp://192.0.2.1:80',
    WEIR_PORT_80_TCP_PROTO: 'tcp',
  };
  expect(readConfiguration([], env).options).toEqual({});
  expect(() => readConfiguration([], { WEIR_PORT: '8080' })).toThrow('WEIR_PORT is not a known variable');
});

const YAML = '# Café\nworkers: 3\ntoken: abc\n';
test.each([
  ['a byte-order mark', `\ufeff${YAML}`],
  ['CRLF', YAML.replaceAll('\n', '\r\n')],
  ['CR', YAML.replaceAll('\n', '\r')],
  ['UTF-16LE', Buffer.from(`\ufeff${YAML}`, 'utf16le')],
  ['UTF-16BE', Buffer.from(`\ufeff${YAML}`, 'utf16le').swap16()],
  ['UTF-16 and no mark', Buffer.from(YAML, 'utf16le')],
  ['a Latin-1 comment', Buffer.from(YAML, 'latin1')],
  ['JSON and tabs', '{\n\t"workers": 3,\n\t"token": "abc"\n}'],
])('a file with %s reads the same', (_, content) => {
  expect(readConfiguration(config(content), {}).options).toEqual({ workers: 3, token: 'abc' });
});

test.each([
  ['--wokers 2', '--wokers is not a known flag. Did you mean --workers?'],
  ['--workers', '--workers needs a value'],
  ['--workers 1.5', 'workers must be'],
  ['--workers 0x2', 'workers must be an integer'],
  ['--http 8080', 'http must be host:port'],
  ['--http 0.0.0.0:8080', 'token is required'],
  ['--media-address 0.0.0.0', 'announce is required'],
  ['--media-address ::', 'announce is required'],
  ['--media-ports 30-20', 'mediaPorts must be a range'],
  ['--media-ports 20000-20001 --workers 3', 'each of the 3 workers'],
  ['--state postgres://localhost', 'state must be a folder, a redis://'],
  ['--deny-destinations 10.0.0.0/33', 'not "10.0.0.0/33"'],
])('%s stops the start', (args, message) => {
  expect(() => settings(args.split(' '))).toThrow(message);
});

test.each([
  ['wokers: 2', /wokers is not a known key in .*weir.yaml/],
  ['workers: 2\nworkers: 3', /line 2/],
  ['maxRooms: 2\nmax-rooms: 3', /sets maxRooms twice/],
  ['token:', /token in .* has no value/],
  ['- workers', /must hold settings by name/],
])('the file %j stops the start', (content, message) => {
  expect(() => settings(config(content))).toThrow(message);
});

test('a folder named in a legacy code page is refused, not misspelt', () => {
  expect(() => settings(config(Buffer.from('state: /srv/café', 'latin1')))).toThrow(
    /state in .* is not UTF-8/,
  );
});

test('a log level may be in capitals', () => {
  expect(settings(config('logLevel: WARN')).logLevel).toBe('warn');
});

test('the manual names every setting', () => {
  const page = readFileSync(new URL('../../docs/configuration.md', import.meta.url), 'utf8');
  const flags = Object.keys(SettingsSchema.properties).map(flagOf);
  const missing = flags.filter((flag) => !page.includes(`\`${flag}\``));
  expect(missing, 'Add a row for each of these to docs/configuration.md').toEqual([]);
});
