import { readdirSync } from 'node:fs';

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
