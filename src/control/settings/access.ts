import Type, { type Static } from 'typebox';
import { isLoopback } from '../addresses.ts';
import { readWebhookSecret } from '../webhooks/sender.ts';
import { SettingError } from './error.ts';

const text = (description: string) => Type.String({ description });
const secret = (description: string) => Type.String({ description, minLength: 16 });

/** The settings that decide who may use the server, and how an application is told of events. */
export const AccessSettingsSchema = Type.Object({
  token: text('Bearer token. Required unless the control address is loopback.'),
  fallbackToken: text('Also accepted as the token, while that is being replaced.'),
  readToken: text('Bearer token that opens only /metrics, and reads of rooms, legs and statistics.'),
  joinSecret: secret('Verifies the HS256 join tokens that an application signs.'),
  fallbackJoinSecret: secret('Also verifies them, while the join secret is being replaced.'),
  tlsCert: text('PEM file with the certificate chain. Serves HTTPS, and is read again when it changes.'),
  tlsKey: text("PEM file with the certificate's private key."),
  webhook: text('URL that is sent each room, leg and recording event in a POST.'),
  webhookSecret: text('Signs those requests, as Standard Webhooks says: whsec_ and a key in base64.'),
});

export type AccessSettings = Partial<Static<typeof AccessSettingsSchema>>;

/** Each setting that is of no use without another, and that other. */
const NEEDS = [
  ['fallbackToken', 'token', 'a fallback token'],
  ['readToken', 'token', 'a read token'],
  ['fallbackJoinSecret', 'joinSecret', 'a fallback join secret'],
  ['tlsCert', 'tlsKey', 'a TLS certificate'],
  ['tlsKey', 'tlsCert', 'a TLS key'],
  ['webhook', 'webhookSecret', 'a webhook'],
] as const;

/** Throws a `SettingError`, which never quotes a value: any of them may hold a secret. */
export function checkAccessSettings(settings: AccessSettings, host: string): void {
  const { token, fallbackToken, readToken, webhook, webhookSecret } = settings;
  if (token === undefined && !isLoopback(host)) {
    throw new SettingError('token', `is required, because the control address ${host} is not loopback.`);
  }
  for (const [name, value] of Object.entries({ token, fallbackToken, readToken })) {
    if (value === undefined || /^[!-~]+$/.test(value)) continue;
    throw new SettingError(name, 'must be one or more printable ASCII characters, with no space or newline.');
  }
  for (const [name, needed, what] of NEEDS) {
    if (settings[name] === undefined || settings[needed] !== undefined) continue;
    throw new SettingError(needed, `is required with ${what}.`);
  }
  if (readToken !== undefined && [token, fallbackToken].includes(readToken)) {
    throw new SettingError('readToken', 'must differ from the token, or it would open everything.');
  }
  if (webhook !== undefined && !(/^https?:\/\//i.test(webhook) && URL.canParse(webhook))) {
    throw new SettingError('webhook', 'must be an http:// or https:// URL.');
  }
  if (webhookSecret !== undefined && !readWebhookSecret(webhookSecret)) {
    throw new SettingError(
      'webhookSecret',
      'must be whsec_ and 16 bytes or more in base64. Make one with: echo whsec_$(openssl rand -base64 32)',
    );
  }
}
