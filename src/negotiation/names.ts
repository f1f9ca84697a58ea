/** The first of `prefix` + `start`, `prefix` + (`start` + 1), … that is not taken. */
export function freeName(prefix: string, start: number, taken: readonly (string | undefined)[]): string {
  let number = start;
  while (taken.includes(`${prefix}${number}`)) number++;
  return `${prefix}${number}`;
}
