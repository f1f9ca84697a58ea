import { readFileSync } from 'node:fs';
import { LineCounter, parseDocument } from 'yaml';
import { UsageError } from './usage-error.ts';

/** Reads the keys and values of a YAML or JSON file. JSON is a subset of YAML, so one parser serves. */
export function readConfigFile(path: string): Record<string, unknown> {
  const lineCounter = new LineCounter();
  // Pretty errors are off, because they quote the line, which may hold the token.
  const document = parseDocument(readText(path).replace(/\r\n?/g, '\n'), {
    lineCounter,
    prettyErrors: false,
  });
  const [fault] = [...document.errors, ...document.warnings];
  if (fault) {
    const { line, col } = lineCounter.linePos(fault.pos[0]);
    throw new UsageError(`${path}, line ${line}, column ${col}: ${fault.message}.`);
  }
  let content: unknown;
  try {
    content = document.toJS() ?? {};
  } catch {
    // The library's own message is not used, because it quotes the value, which may be a secret.
    throw new UsageError(
      `${path} has a YAML alias that cannot be resolved. Quote a value that begins with *.`,
    );
  }
  if (typeof content !== 'object' || Array.isArray(content)) {
    throw new UsageError(`${path} must hold settings by name, such as "workers: 4".`);
  }
  return content as Record<string, unknown>;
}

function readText(path: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw new UsageError(`The configuration file ${path} cannot be read: ${(error as Error).message}.`);
  }
  // Invalid bytes are replaced and not refused, so that a comment in a legacy code page does no harm. Values
  // are checked later.
  const text = new TextDecoder(detectEncoding(bytes)).decode(bytes);
  if (text.includes('\0')) throw new UsageError(`${path} is not UTF-8 or UTF-16 text. Save it as UTF-8.`);
  return text;
}

/**
 * Detects the encoding by the byte-order mark, or else by which byte of the first character is zero (YAML 1.2
 * §5.2).
 */
function detectEncoding([first, second]: Buffer): string {
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  return 'utf-8';
}
