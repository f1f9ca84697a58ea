import { createHmac } from 'node:crypto';
import http from 'node:http';
import https from 'node:https';
import { VERSION } from '../version.ts';

/** How long the receiver has for one request, in ms. */
const TIMEOUT = 15_000;

export interface WebhookMessage {
  /** The same in every attempt, so that the receiver can recognise a repeat. */
  readonly id: string;
  readonly body: string;
}

export interface WebhookFailure {
  /** For the log. It never has the URL, which may hold a secret. */
  cause: string;
  /** How long the receiver asked Weir to wait, in ms. */
  retryAfter?: number;
}

/** Returns the key of a `whsec_` secret, or undefined if the secret is malformed or the key is too short. */
export function readWebhookSecret(secret: string): Buffer | undefined {
  const key = Buffer.from(/^whsec_([A-Za-z0-9+/]+={0,2})$/.exec(secret)?.[1] ?? '', 'base64');
  return key.length >= 16 ? key : undefined;
}

/** Makes single attempts to deliver a message, signed as Standard Webhooks 1.0 specifies. */
export class WebhookSender {
  private readonly url: URL;
  private readonly key: Buffer;
  private readonly client: typeof http | typeof https;
  private readonly agent: http.Agent;

  constructor(url: string, secret: string) {
    this.url = new URL(url);
    this.key = readWebhookSecret(secret) as Buffer;
    this.client = this.url.protocol === 'https:' ? https : http;
    // Idle connections are closed before the 5 s after which many servers close them, which would fail a
    // request.
    this.agent = new this.client.Agent({ keepAlive: true, timeout: 4000 });
  }

  /** Resolves with nothing after a 2xx. Any other status is a failure, a redirect too: it is not followed. */
  async send({ id, body }: WebhookMessage): Promise<WebhookFailure | undefined> {
    const timestamp = Math.floor(Date.now() / 1000);
    const signature = createHmac('sha256', this.key).update(`${id}.${timestamp}.${body}`).digest('base64');
    const headers = {
      'content-type': 'application/json',
      'user-agent': `Weir/${VERSION}`,
      'webhook-id': id,
      'webhook-timestamp': timestamp,
      'webhook-signature': `v1,${signature}`,
    };
    try {
      const { statusCode = 0, headers: replied } = await this.post(headers, body);
      if (statusCode >= 200 && statusCode < 300) return undefined;
      return {
        cause: `The status was ${statusCode}.`,
        retryAfter: 1000 * Number(replied['retry-after']) || 0,
      };
    } catch (error) {
      const { message, code } = error as NodeJS.ErrnoException;
      return { cause: message || String(code) };
    }
  }

  /** Ends the requests that are in progress, as failures. */
  close(): void {
    this.agent.destroy();
  }

  /** Resolves only when the request has ended, so that replies that never end cannot pile up. */
  private post(headers: http.OutgoingHttpHeaders, body: string): Promise<http.IncomingMessage> {
    return new Promise((resolve, reject) => {
      let response: http.IncomingMessage | undefined;
      let failure = new Error('The connection was closed.');
      const request = this.client.request(
        this.url,
        { method: 'POST', agent: this.agent, headers },
        (reply) => {
          response = reply.resume();
        },
      );
      const timer = setTimeout(() => request.destroy(new Error(`No reply came in ${TIMEOUT} ms.`)), TIMEOUT);
      request.on('error', (error) => {
        failure = error;
      });
      request.once('close', () => {
        clearTimeout(timer);
        if (response) resolve(response);
        else reject(failure);
      });
      request.end(body);
    });
  }
}
