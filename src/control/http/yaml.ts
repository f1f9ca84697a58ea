/**
 * Writes plain JSON data as block-style YAML. Scalars keep JSON's spelling, which YAML 1.2 reads the same.
 * The `yaml` package takes over 100 ms for the API's description, which no request may.
 */
export function toYaml(value: unknown, indent = ''): string {
  const entries = typeof value === 'object' && value !== null ? Object.entries(value) : [];
  const given = entries.filter(([, each]) => each !== undefined);
  if (given.length === 0) return ` ${JSON.stringify(value)}\n`;
  let text = '\n';
  for (const [key, each] of given) {
    const lead = Array.isArray(value) ? '-' : `${JSON.stringify(key)}:`;
    text += indent + lead + toYaml(each, `${indent}  `);
  }
  return text;
}
