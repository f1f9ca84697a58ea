import { readdirSync } from 'node:fs';
import type { Options, Peer } from './model.ts';
import { weirIn } from './peers/weir.ts';

export function refuse(message: string): never {
  console.error(message);
  process.exit(2);
}

export const namesIn = (folder: string) =>
  readdirSync(new URL(folder, import.meta.url)).map((file) => file.replace(/\.ts$/, ''));

/** The default exports of the named files of a folder. */
export function choose<T>(folder: string, names: string[]): Promise<[string, T][]> {
  const known = namesIn(folder);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) refuse(`"${unknown}" is not one of the ${folder}: ${known.join(', ')}`);
  const load = async (name: string): Promise<[string, T]> => [
    name,
    (await import(`./${folder}/${name}.ts`)).default,
  ];
  return Promise.all(names.map(load));
}

/** The peers that were asked for, or else the defaults, and the baseline if there is one. */
export async function choosePeers(
  { peers, baseline }: Options,
  defaults: string[],
): Promise<[string, Peer][]> {
  const chosen = await choose<Peer>('peers', peers ?? defaults);
  return baseline ? [...chosen, ['baseline', weirIn(baseline)]] : chosen;
}
