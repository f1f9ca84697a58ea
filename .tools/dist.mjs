// Turns src/ into dist/.
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));

/** Compiles the server and the browser code into `out`, by calling `tsc` with arguments, and copies the pages. */
export function emit(out, tsc) {
  const web = join(root, 'src/web');
  // Types are checked by `npm run typecheck`, not on the way to a start.
  tsc('--project', root, '--noCheck', '--outDir', out);
  tsc('--project', web, '--noCheck', '--rootDir', join(root, 'src'), '--outDir', out);
  for (const file of fs.readdirSync(web, { recursive: true })) {
    if (/\.(html|css|svg)$/.test(file)) fs.cpSync(join(web, file), join(out, 'web', file));
  }
}
