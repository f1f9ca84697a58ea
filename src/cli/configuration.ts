import { IsArray, IsBoolean, IsEnum, IsInteger, IsNumber } from 'typebox';
import { type ServerOptions, type SettingName, SettingsSchema } from '../control/settings.ts';
import { readConfigFile } from './config-file.ts';
import { flagOf, parseFlags, unknown, variableOf } from './flags.ts';
import { UsageError } from './usage-error.ts';

const NAMES = Object.keys(SettingsSchema.properties) as SettingName[];

/** Matches the variables that Kubernetes sets in every pod beside a Service whose name begins with "weir". */
const SERVICE_LINK = /^\w+_(SERVICE_(HOST|PORT\w*)=|PORT_\d+_(TCP|UDP)\w*=|PORT=(tcp|udp):\/\/)/;

const BOOLEANS = new Map([
  ...['true', 'yes', 'on', '1'].map((word) => [word, true] as const),
  ...['false', 'no', 'off', '0'].map((word) => [word, false] as const),
]);

/** The settings from one source, by name. `origin` names the flag, variable or key, for error messages. */
type Layer = Map<string, { value: unknown; origin: string }>;

export interface Configuration {
  /** The settings as they were given. `createServer` checks them. */
  options: ServerOptions;
  /** Returns a setting's name as the user wrote it, or its flag if the user gave none. */
  originOf(setting: string): string;
}

/** Reads the settings. Flags win over variables, and variables win over the file. */
export function readConfiguration(args: readonly string[], env: NodeJS.ProcessEnv): Configuration {
  const given = new Map([...fromVariables(env), ...fromFlags(args)]);
  const path = given.get('config')?.value;
  given.delete('config');
  const all: Layer = new Map([...(typeof path === 'string' ? fromFile(path) : []), ...given]);
  return {
    options: Object.fromEntries([...all].map(([name, { value }]) => [name, value])),
    originOf: (setting) => all.get(setting)?.origin ?? flagOf(setting),
  };
}

function fromFlags(args: readonly string[]): Layer {
  const layer: Layer = new Map();
  for (const [name, text] of parseFlags(args, [...NAMES, 'config'], (name) => IsBoolean(schemaOf(name)))) {
    const earlier = layer.get(name)?.value;
    const value = fromText(name, text);
    layer.set(name, { value: Array.isArray(earlier) ? earlier.concat(value) : value, origin: flagOf(name) });
  }
  return layer;
}

function fromVariables(env: NodeJS.ProcessEnv): Layer {
  const names = new Map([...NAMES, 'config'].map((name) => [variableOf(name), name]));
  const layer: Layer = new Map();
  for (const [variable, text = ''] of Object.entries(env)) {
    if (!variable.startsWith('WEIR_') || SERVICE_LINK.test(`${variable}=${text}`)) continue;
    const name = names.get(variable);
    if (name === undefined) throw unknown(variable, 'variable', [...names.keys()]);
    // An empty variable counts as unset, because deployment templates leave unset ones empty.
    if (text.trim() !== '') layer.set(name, { value: fromText(name, text), origin: variable });
  }
  return layer;
}

function fromFile(path: string): Layer {
  const layer: Layer = new Map();
  for (const [key, value] of Object.entries(readConfigFile(path))) {
    const name = NAMES.find((candidate) => key === candidate || `--${key}` === flagOf(candidate));
    if (name === undefined) throw unknown(key, `key in ${path}`, NAMES);
    if (layer.has(name)) throw new UsageError(`${path} sets ${name} twice.`);
    const origin = `${key} in ${path}`;
    if (value === null) throw new UsageError(`${origin} has no value.`);
    if (String(value).includes('\ufffd'))
      throw new UsageError(`${origin} is not UTF-8. Save the file as UTF-8.`);
    layer.set(name, { value: typeof value === 'string' ? fromText(name, value) : value, origin });
  }
  return layer;
}

/**
 * Converts text to the setting's type. Text that does not convert is returned as it is, and the schema then
 * refuses it.
 */
function fromText(name: string, raw: string): unknown {
  const schema = schemaOf(name);
  const text = raw.trim();
  if (IsArray(schema)) return text.split(/[\s,]+/).filter(Boolean);
  if (IsEnum(schema)) return text.toLowerCase();
  if (IsBoolean(schema)) return BOOLEANS.get(text.toLowerCase()) ?? text;
  if ((IsInteger(schema) || IsNumber(schema)) && /^-?\d+(\.\d+)?$/.test(text)) return Number(text);
  return text;
}

function schemaOf(name: string): unknown {
  return SettingsSchema.properties[name as SettingName];
}
