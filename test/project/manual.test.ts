import { execFile } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { startServer } from '../support/server.ts';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const PAGES = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((file) => `docs/${file}`)].filter((path) =>
  path.endsWith('.md'),
);

const proseOf = (page) => readFileSync(join(ROOT, page), 'utf8').replace(/^```.*?^```/gms, '');

/** The anchors that GitHub gives a page's headings. */
const anchorsOf = (page) =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

const LINKS = PAGES.flatMap((page) =>
  [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([text, path, anchor]) => ({
    where: `${page} ${text.slice(1)}`,
    page,
    target: path ? join(dirname(page), path) : page,
    anchor,
  })),
);

test('every link leads to a file, and to a heading in it', () => {
  const isSound = ({ target, anchor }) =>
    existsSync(join(ROOT, target)) && (!anchor || anchorsOf(target).includes(anchor));
  expect(LINKS.filter((link) => !isSound(link)).map(({ where }) => where)).toEqual([]);
});

test('every page can be reached from the README', () => {
  const reached = new Set(['README.md']);
  for (const page of reached) for (const link of LINKS) if (link.page === page) reached.add(link.target);
  expect(PAGES.filter((page) => !reached.has(page))).toEqual([]);
});

const run = (args, env = {}) =>
  promisify(execFile)(process.execPath, args, { cwd: ROOT, env: { ...process.env, ...env } });

test("the backend example type-checks against the built package's types", async () => {
  const checked = await run(['node_modules/typescript/bin/tsc', '-p', 'docs/examples']).catch(
    (error) => error,
  );
  expect(checked.stdout).toBe('');
  expect(checked).not.toBeInstanceOf(Error);
});

test('the backend example runs against a server with a token', async () => {
  const token = 'a-token-for-the-example';
  const weir = await startServer({ token });
  await weir.createRoom({ id: 'standup', mode: 'mixer' });
  const env = { WEIR_URL: weir.url, WEIR_TOKEN: token };
  const { stdout } = await run(['--import=tsx', 'docs/examples/backend.ts'], env);
  expect(stdout.split('\n')).toEqual([
    expect.stringMatching(/^The phone sends to 127\.0\.0\.1:\d+$/),
    expect.stringContaining(`Ada joins at ${weir.url}/?room=standup#`),
    'desk (muted): 0 streams in, 1 out',
    '',
  ]);
  expect((await weir.get('/v1/rooms')).items).toEqual([]);
});
