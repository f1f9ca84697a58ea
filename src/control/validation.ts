import Value from 'typebox/value';

/** The parts of JSON Schema that validation walks. Any other keyword is left to TypeBox. */
interface Shape {
  type?: string;
  const?: unknown;
  enum?: unknown[];
  anyOf?: Shape[];
  minimum?: number;
  maximum?: number;
  maxLength?: number;
  items?: Shape;
  maxItems?: number;
  properties?: Record<string, Shape>;
  patternProperties?: Record<string, Shape>;
  propertyNames?: Shape;
  maxProperties?: number;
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
 * Returns the first thing wrong with `value`. It checks the size of a string, list or map before its contents
 * and stops at the first fault, so the schema bounds the work, whatever the input. In a union, it reports on
 * the branch that has the value's type, where TypeBox would describe every branch.
 */
export function findFault(schema: object, value: unknown, path = ''): Fault | undefined {
  const branches = (schema as Shape).anyOf ?? [schema as Shape];
  let first: Fault | undefined;
  for (const branch of branches) {
    if (literalsOf(branch)?.includes(value)) return undefined;
    if (!hasType(branch, value)) continue;
    const fault = findFaultIn(branch, value, path);
    if (!fault) return undefined;
    first ??= fault;
  }
  return first ?? { path, problem: `must be ${branches.flatMap(expectations).join(' or ')}` };
}

function findFaultIn(shape: Shape, value: unknown, path: string): Fault | undefined {
  const problem = typeof value === 'number' && describeBadNumber(shape, value);
  if (problem) return { path, problem };
  const excess = describeExcess(shape, value);
  if (excess) return { path, problem: `must not have more than ${excess}` };
  if (Array.isArray(value)) {
    for (const [index, item] of value.entries()) {
      const fault = shape.items && findFault(shape.items, item, `${path}[${index}]`);
      if (fault) return fault;
    }
  } else if (typeof value === 'object') {
    const fault = findFieldFault(shape, value as Record<string, unknown>, path);
    if (fault) return fault;
  }
  const rest = otherKeywordsOf(shape);
  if (!rest || Value.Check(rest, value)) return undefined;
  return { path, problem: Value.Errors(rest, value)[0]?.message ?? 'is invalid' };
}

function describeBadNumber(
  { type, minimum = -Infinity, maximum = Infinity }: Shape,
  value: number,
): string | undefined {
  if (!(type === 'integer' ? Number.isInteger(value) : Number.isFinite(value))) return `must be ${type}`;
  if (value < minimum) return `must be >= ${minimum}`;
  return value > maximum ? `must be <= ${maximum}` : undefined;
}

/** Names the size limit that the value is over, if any. */
function describeExcess(shape: Shape, value: unknown): string | undefined {
  const { maxLength = Infinity, maxItems = Infinity, maxProperties = Infinity } = shape;
  if (typeof value === 'string') {
    // JSON Schema counts code points. TypeBox counts graphemes, and one grapheme can be of any length.
    const tooLong =
      value.length > 2 * maxLength || (value.length > maxLength && [...value].length > maxLength);
    return tooLong ? `${maxLength} characters` : undefined;
  }
  if (Array.isArray(value)) return value.length > maxItems ? `${maxItems} items` : undefined;
  const hasTooMany = maxProperties < Infinity && Object.keys(value as object).length > maxProperties;
  return hasTooMany ? `${maxProperties} properties` : undefined;
}

function findFieldFault(shape: Shape, fields: Record<string, unknown>, path: string): Fault | undefined {
  const { properties = {}, patternProperties = {}, propertyNames, required = [] } = shape;
  const [entry] = Object.values(patternProperties);
  const within = (name: string): string => (path ? `${path}.` : '') + name.slice(0, 100);
  for (const name of Object.keys(fields)) {
    const badName = propertyNames && findFault(propertyNames, name);
    if (badName) return { path, problem: `has a key that ${badName.problem}` };
    const schema = Object.hasOwn(properties, name) ? properties[name] : entry;
    const fault = schema && findFault(schema, fields[name], within(name));
    if (fault) return fault;
    if (!schema && shape.additionalProperties === false) {
      const known = Object.keys(properties).join(', ');
      return { path: within(name), problem: `is not a known field (known: ${known})` };
    }
  }
  const missing = required.find((name) => !Object.hasOwn(fields, name));
  return missing === undefined ? undefined : { path: within(missing), problem: 'is required' };
}

const WALKED = [
  'type',
  'maxLength',
  'items',
  'maxItems',
  'properties',
  'patternProperties',
  'propertyNames',
  'maxProperties',
  'additionalProperties',
  'required',
  'minimum',
  'maximum',
];
const ANNOTATIONS = ['description', 'default', 'examples'];
const otherKeywords = new WeakMap<Shape, object | null>();

/** Returns null if the walk has checked everything, as it has for the items of every long list. */
function otherKeywordsOf(shape: Shape): object | null {
  let rest = otherKeywords.get(shape);
  if (rest === undefined) {
    const entries = Object.entries(shape).filter(
      ([name]) => !WALKED.includes(name) && !ANNOTATIONS.includes(name),
    );
    rest = entries.length > 0 ? Object.fromEntries(entries) : null;
    otherKeywords.set(shape, rest);
  }
  return rest;
}

function literalsOf(shape: Shape): unknown[] | undefined {
  return shape.const === undefined ? shape.enum : [shape.const];
}

function hasType(shape: Shape, value: unknown): boolean {
  if (literalsOf(shape)) return false;
  if (value === null) return shape.type === 'null';
  if (Array.isArray(value)) return shape.type === 'array';
  return (shape.type === 'integer' ? 'number' : shape.type) === typeof value;
}

function expectations(shape: Shape): string[] {
  return (
    literalsOf(shape)?.map((literal) => JSON.stringify(literal)) ?? [TYPE_NAMES[shape.type ?? ''] ?? 'valid']
  );
}
