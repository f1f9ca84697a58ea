import type { TSchema } from 'typebox';
import Value from 'typebox/value';

/** The parts of JSON Schema that an explanation walks. */
interface Shape {
  type?: string;
  const?: unknown;
  enum?: unknown[];
  anyOf?: Shape[];
  items?: Shape;
  properties?: Record<string, Shape>;
  required?: string[];
  additionalProperties?: unknown;
}

export interface Fault {
  /** Such as `codecs[1].name`; empty for the value as a whole. */
  path: string;
  /** Such as "must be a string". It never quotes the value, which may be a secret. */
  problem: string;
}

const TYPE_NAMES: Record<string, string> = {
  array: 'an array',
  boolean: 'true or false',
  integer: 'an integer',
  number: 'a number',
  object: 'an object',
  string: 'a string',
};

/**
 * The first thing wrong with `value`. A validator's own errors describe every branch of a union;
 * this follows the branch that the caller evidently meant.
 */
export function findFault(schema: TSchema, value: unknown, path = ''): Fault | undefined {
  if (Value.Check(schema, value)) return undefined;
  const branches = (schema as Shape).anyOf ?? [schema as Shape];
  const meant = branches.find((branch) => branch.const === undefined && hasType(branch, value));
  if (!meant) return { path, problem: `must be ${branches.flatMap(expectations).join(' or ')}` };
  return (
    findInnerFault(meant, value, path) ?? {
      path,
      problem: Value.Errors(meant, value)[0]?.message ?? 'is invalid',
    }
  );
}

function findInnerFault(shape: Shape, value: unknown, path: string): Fault | undefined {
  const { items, properties } = shape;
  if (items && Array.isArray(value)) {
    const index = value.findIndex((item) => !Value.Check(items, item));
    return index < 0 ? undefined : findFault(items, value[index], `${path}[${index}]`);
  }
  if (!properties) return undefined;
  const fields = value as Record<string, unknown>;
  const within = (name: string): string => (path ? `${path}.${name}` : name);
  for (const [name, field] of Object.entries(fields)) {
    if (Object.hasOwn(properties, name)) {
      const fault = findFault(properties[name] as Shape, field, within(name));
      if (fault) return fault;
    } else if (shape.additionalProperties === false) {
      const known = Object.keys(properties).join(', ');
      return { path: within(name.slice(0, 100)), problem: `is not a known field (known: ${known})` };
    }
  }
  const missing = shape.required?.find((name) => !Object.hasOwn(fields, name));
  return missing === undefined ? undefined : { path: within(missing), problem: 'is required' };
}

function hasType(shape: Shape, value: unknown): boolean {
  if (shape.enum) return false;
  if (Array.isArray(value)) return shape.type === 'array';
  return value !== null && (shape.type === 'integer' ? 'number' : shape.type) === typeof value;
}

function expectations(shape: Shape): string[] {
  const literals = shape.const === undefined ? shape.enum : [shape.const];
  return literals?.map((literal) => JSON.stringify(literal)) ?? [TYPE_NAMES[shape.type ?? ''] ?? 'valid'];
}
