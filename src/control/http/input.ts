import type { FastifyInstance, FastifySchemaCompiler, FastifyServerOptions } from 'fastify';
import { IsBoolean, IsInteger, type TObject } from 'typebox';
import { Refusal } from '../../base/refusal.ts';
import { findFault } from '../validation.ts';

const PARTS: Record<string, string> = {
  body: 'Field',
  querystring: 'Query parameter',
  params: 'Path parameter',
};

/**
 * Requests must be exactly as their schemas describe them: nothing is coerced or dropped. Replies are plain
 * JSON, as they are built field by field and a schema-driven serialiser would only hide mistakes. With both
 * given here, Fastify does not spend the time to load its own.
 */
export const SCHEMA_COMPILERS = {
  buildValidator: () => compileValidator,
  buildSerializer: () => () => (value: unknown) => JSON.stringify(value),
} as unknown as NonNullable<FastifyServerOptions['schemaController']>['compilersFactory'];

/** Makes `app` take JSON only. */
export function readStrictly(app: FastifyInstance): void {
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('application/json', { parseAs: 'buffer' }, async (_: unknown, body: Buffer) =>
    parseJson(body),
  );
}

const compileValidator: FastifySchemaCompiler<TObject> = ({ schema, httpPart = 'body' }) => {
  return (input: unknown) => {
    const value = httpPart === 'body' ? input : readScalars(schema, input as object);
    const fault = findFault(schema, value);
    if (!fault) return { value };
    const subject = fault.path ? `${PARTS[httpPart]} "${fault.path}"` : 'The body';
    return { error: new Refusal('invalid', `${subject} ${fault.problem}.`) };
  };
};

/**
 * Converts a path or query parameter to an integer or a boolean, where the schema asks for one and the text
 * spells it.
 */
function readScalars(schema: TObject, fields: object): object {
  return Object.fromEntries(
    Object.entries(fields).map(([name, text]) => {
      const field = schema.properties[name];
      if (IsInteger(field) && /^\d+$/.test(text)) return [name, Number(text)];
      return [name, IsBoolean(field) && /^(true|false)$/.test(text) ? text === 'true' : text];
    }),
  );
}

function parseJson(body: Buffer): unknown {
  // Many clients send the content type with every request, even one that has no body.
  if (body.length === 0) return undefined;
  const text = decodeUtf8(body);
  try {
    return JSON.parse(text);
  } catch (error) {
    const { message } = error as SyntaxError;
    const position = /at position (\d+)/.exec(message)?.[1];
    const where = position ? ` at line ${text.slice(0, Number(position)).split('\n').length}` : '';
    throw new Refusal('invalid', `The body is not valid JSON${where}: ${message}.`);
  }
}

function decodeUtf8(body: Buffer): string {
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(body);
  } catch {
    throw new Refusal('invalid', 'The body is not UTF-8, which JSON must be.');
  }
}
