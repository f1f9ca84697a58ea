// Joins the compiled modules of the command and of the media worker into a few files each. Node takes about a
// millisecond to load a module, they have over a thousand, and calls are silent while Weir restarts.
import fs from 'node:fs';
import { join, relative, sep } from 'node:path';
import { build } from 'rolldown';
import { root } from './dist.mjs';

const dist = join(root, 'dist');

/** Replaces two entry points in dist/. The other files stay as they are, for programs that import Weir. */
export async function bundle() {
  // Packages are left to npm, so that they can be updated. TypeBox is the exception: it has 700 modules.
  await bundleEntry('cli', 'main', ['typebox']);
  await bundleEntry('plane', 'worker', []);
}

async function bundleEntry(folder, name, packages) {
  const dir = join(dist, folder);
  const licence = (each) => fs.readFileSync(join(root, 'node_modules', each, 'license'), 'utf8');
  await build({
    input: { [name]: join(dir, `${name}.js`) },
    platform: 'node',
    external: (id) => !/^[./]/.test(id) && !packages.includes(id.split('/')[0]),
    plugins: [keepModuleUrls(dir)],
    output: {
      dir,
      chunkFileNames: '[name].bundle.js',
      footer: ({ moduleIds }) =>
        packages
          .filter((each) => moduleIds.some((id) => id.includes(join('node_modules', each))))
          .map((each) => `/*! ${licence(each)} */`)
          .join('\n'),
    },
  });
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
