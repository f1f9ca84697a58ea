// Joins the compiled modules of the command and of its threads into a few files each. Node takes about a
// millisecond to load a module, they have over a thousand, and calls are silent while Weir restarts.
import fs from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { build } from 'rolldown';
import { root } from './dist.mjs';

/** Packages are left to npm, so that they can be updated. TypeBox is the exception: it has 700 modules. */
const INCLUDED = 'typebox';
const REQUIRED = '\0require:';

const readFrom = (name, file) => fs.readFileSync(join(root, 'node_modules', name, file), 'utf8');

/** Replaces the entry points in dist/. The other files stay as they are, for programs that import Weir. */
export async function bundle() {
  for (const entry of ['cli/main.js', 'plane/worker.js', 'storage/redis/lease-thread.js']) {
    const input = join(root, 'dist', entry);
    const dir = dirname(input);
    await build({
      input,
      platform: 'node',
      plugins: [leavePackagesOut(), keepModuleUrls(dir)],
      output: { dir, chunkFileNames: '[name].bundle.js', footer: licenceFor },
    });
  }
}

function licenceFor({ moduleIds }) {
  const isIncluded = moduleIds.some((id) => id.includes(join('node_modules', INCLUDED)));
  return isIncluded ? `/*! ${readFrom(INCLUDED, 'license')} */` : '';
}

/** A CommonJS package is loaded by `require`, because for `import` Node first scans its source for exports. */
function leavePackagesOut() {
  return {
    name: 'leave-packages-out',
    resolveId: {
      filter: { id: /^[@\w]/ },
      handler(id, _importer, { kind }) {
        const [name] = /^(@[^/]+\/)?[^/]+/.exec(id);
        if (name === INCLUDED) return null;
        const isAsItIs =
          kind === 'require-call' ||
          name.startsWith('node:') ||
          JSON.parse(readFrom(name, 'package.json')).type === 'module';
        return isAsItIs ? { id, external: true } : REQUIRED + id;
      },
    },
    load: {
      filter: { id: new RegExp(`^${REQUIRED}`) },
      handler: (id) => `module.exports = require('${id.slice(REQUIRED.length)}');`,
    },
  };
}

/** Modules find threads, pages and the addon from their own URL, so each keeps the one that it had. */
function keepModuleUrls(dir) {
  const urlOf = (id) => `new URL('${relative(dir, id).replaceAll(sep, '/')}', import.meta.url).href`;
  return {
    name: 'keep-module-urls',
    transform: {
      filter: { code: 'import.meta.url' },
      handler: (code, id) => code.replaceAll('import.meta.url', urlOf(id)),
    },
  };
}
