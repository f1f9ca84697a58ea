import { SettingsSchema } from '../control/settings.ts';
import { flagOf } from './flags.ts';

const PLACEHOLDERS: Record<string, string> = { boolean: '', integer: ' N', number: ' N', array: ' A,B' };

export function help(): string {
  const settings = Object.entries(SettingsSchema.properties).map(([name, schema]) => {
    const shape = schema as { type?: string; description?: string; default?: unknown };
    const fallback = String(shape.default ?? '');
    const usage = flagOf(name) + (PLACEHOLDERS[shape.type ?? ''] ?? ' TEXT');
    return `  ${usage.padEnd(26)}${shape.description}${fallback && ` [${fallback}]`}`;
  });
  return `Weir: an RTP middlebox, controlled over REST.

Usage:
  weir serve [settings]     Runs the server.
  weir demo [--seconds N]   Shows a live room with built-in senders and receivers.
  weir --help | --version

Settings [defaults]:
  --config FILE             Reads settings from a YAML or JSON file.
${settings.join('\n')}

Each is also a variable (WEIR_MEDIA_PORTS) and a key in the file (mediaPorts).
Flags win over variables, and variables over the file. --no-native turns a switch off.`;
}
