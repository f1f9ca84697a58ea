import { UsageError } from './usage-error.ts';

export function flagOf(name: string): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

export function variableOf(name: string): string {
  return `WEIR_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
}

/**
 * Reads `--flag value` and `--flag=value` into pairs of a name and its text. A switch needs no value,
 * and `--no-switch` turns it off.
 */
export function parseFlags(
  args: readonly string[],
  names: readonly string[],
  isSwitch: (name: string) => boolean = () => false,
): [name: string, text: string][] {
  const rest = [...args];
  const pairs: [string, string][] = [];
  for (let arg = rest.shift(); arg !== undefined; arg = rest.shift()) {
    const [flag = '', inline] = arg.split(/=(.*)/s);
    const negated = names.find((name) => isSwitch(name) && arg === flagOf(name).replace('--', '--no-'));
    const name = negated ?? names.find((candidate) => flagOf(candidate) === flag);
    if (name === undefined) throw unknown(flag, 'flag', names.map(flagOf));
    const hasValue = !negated && inline === undefined && !(rest[0] ?? '--').startsWith('--');
    const text = hasValue ? rest.shift() : inline;
    if (text === undefined && !isSwitch(name)) throw new UsageError(`${flag} needs a value.`);
    pairs.push([name, text ?? String(!negated)]);
  }
  return pairs;
}

/** Makes the error for a name that is not among `known`, and suggests the one that was probably meant. */
export function unknown(name: string, what: string, known: readonly string[]): UsageError {
  const [nearest] = known
    .map((candidate) => ({ candidate, edits: distance(name.toLowerCase(), candidate.toLowerCase()) }))
    .filter(({ edits }) => edits <= 2)
    .sort((a, b) => a.edits - b.edits);
  const advice = nearest ? `Did you mean ${nearest.candidate}?` : 'See weir --help.';
  return new UsageError(`${name} is not a known ${what}. ${advice}`);
}

/** Returns the Levenshtein distance between two strings. */
function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const substituted = (row[j] as number) + Number(a[i] !== b[j]);
      next.push(Math.min(substituted, (row[j + 1] as number) + 1, (next[j] as number) + 1));
    }
    row = next;
  }
  return row[b.length] as number;
}
