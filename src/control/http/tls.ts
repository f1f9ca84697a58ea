import { createPrivateKey, X509Certificate } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import type { RequestListener } from 'node:http';
import { Agent, createServer, type Server } from 'node:https';
import type { Duplex } from 'node:stream';
import { checkServerIdentity, createSecureContext, rootCertificates } from 'node:tls';
import type { FastifyBaseLogger } from 'fastify';
import { SettingError } from '../settings/error.ts';

/**
 * How often the files are read, in ms. Watching them would miss a Kubernetes Secret, which changes by a
 * symbolic link.
 */
const RELOAD_INTERVAL = 1000;
/** In ms. */
const HANDSHAKE_TIMEOUT = 10_000;
/** How long connections may stay after `close`, in ms, for WebSockets to end in good order. */
const CLOSE_TIMEOUT = 1000;

interface Pair {
  cert: string;
  key: string;
}

/** The server's certificate and key. It follows their files, and keeps the last pair that could be used. */
export class TlsCertificate {
  /** False while the files hold something other than the pair in use. */
  current = true;
  private leaf: X509Certificate;
  private agent: Agent | undefined;
  private timer: NodeJS.Timeout | undefined;
  private readonly sockets = new Set<Duplex>();
  private server: Server | undefined;

  private constructor(
    private readonly paths: Pair,
    private pair: Pair,
  ) {
    this.leaf = check(pair);
  }

  /** Rejects with a `SettingError`. */
  static async load(cert: string, key: string): Promise<TlsCertificate> {
    return new TlsCertificate({ cert, key }, await read({ cert, key }));
  }

  get expiresAt(): Date {
    return new Date(this.leaf.validTo);
  }

  /**
   * The agent for requests to other nodes. Nodes are usually reached by address and share a certificate for a
   * public name, so it also trusts this node's own certificate, and accepts a trusted one that has the same
   * names.
   */
  get peerAgent(): Agent {
    this.agent ??= new Agent({
      secureContext: createSecureContext({
        ca: [...rootCertificates, ...extraAuthorities(), this.pair.cert],
        allowPartialTrustChain: true,
      }),
      checkServerIdentity: (host, peer) =>
        peer.subjectaltname && peer.subjectaltname === this.leaf.subjectAltName
          ? undefined
          : checkServerIdentity(host, peer),
    });
    return this.agent;
  }

  createServer(
    listener: RequestListener,
    timeouts: { requestTimeout: number; keepAliveTimeout: number },
  ): Server {
    this.server = createServer({ ...this.pair, handshakeTimeout: HANDSHAKE_TIMEOUT }, listener);
    this.server.on('connection', (socket: Duplex) => {
      this.sockets.add(socket);
      socket.once('close', () => this.sockets.delete(socket));
    });
    return Object.assign(this.server, timeouts);
  }

  /** Starts to follow the files. Connections that are open keep the certificate that they began with. */
  follow(log: FastifyBaseLogger): void {
    this.timer = setInterval(() => void this.reload(log), RELOAD_INTERVAL).unref();
  }

  /**
   * Stops following the files, and ends connections still in their handshake, which the HTTP server would
   * wait for.
   */
  close(): void {
    clearInterval(this.timer);
    setTimeout(() => {
      for (const socket of this.sockets) socket.destroy();
    }, CLOSE_TIMEOUT).unref();
  }

  private async reload(log: FastifyBaseLogger): Promise<void> {
    try {
      const pair = await read(this.paths);
      if (pair.cert !== this.pair.cert || pair.key !== this.pair.key) {
        this.leaf = check(pair);
        this.pair = pair;
        this.agent = undefined;
        this.server?.setSecureContext(pair);
        log.info({ expiresAt: this.expiresAt }, 'Loaded a new TLS certificate');
      }
      this.current = true;
    } catch (error) {
      const cause = (error as Error).message;
      if (this.current)
        log.warn({ cause }, 'The TLS files cannot be used, so the previous certificate stays');
      this.current = false;
    }
  }
}

/**
 * Reads NODE_EXTRA_CA_CERTS, which Node applies only to a connection that names no authorities of its own.
 */
function extraAuthorities(): string[] {
  const path = process.env.NODE_EXTRA_CA_CERTS;
  return path && existsSync(path) ? [readFileSync(path, 'utf8')] : [];
}

async function read(paths: Pair): Promise<Pair> {
  const readOne = (setting: string, path: string): Promise<string> =>
    readFile(path, 'utf8').catch(({ message }: Error) => {
      throw new SettingError(setting, `cannot be read: ${message}.`);
    });
  return { cert: await readOne('tlsCert', paths.cert), key: await readOne('tlsKey', paths.key) };
}

/** Returns the first certificate of the chain, or throws a `SettingError` that names the file at fault. */
function check({ cert, key }: Pair): X509Certificate {
  const leaf = orBlame('tlsCert', 'must be a PEM certificate chain', () => {
    createSecureContext({ cert });
    return new X509Certificate(cert);
  });
  const privateKey = orBlame('tlsKey', 'must be a PEM private key with no passphrase', () =>
    createPrivateKey(key),
  );
  if (!leaf.checkPrivateKey(privateKey))
    throw new SettingError('tlsKey', 'is not the key of the certificate.');
  return leaf;
}

function orBlame<Result>(setting: string, problem: string, task: () => Result): Result {
  try {
    return task();
  } catch (error) {
    throw new SettingError(setting, `${problem} (${(error as Error).message}).`);
  }
}
