import type { RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import Fastify, { type FastifyBaseLogger, type FastifyInstance, LogController } from 'fastify';
import { isWildcard } from '../transport/networks.ts';
import { joinAuthority } from './addresses.ts';
import { nodeRoutes } from './cluster/routing/node-routes.ts';
import { serveCluster } from './cluster/routing/routes.ts';
import type { WeirEvent } from './events.ts';
import { serveApi } from './http/api.ts';
import { SCHEMA_COMPILERS } from './http/input.ts';
import { sendError } from './http/problems.ts';
import { TlsCertificate } from './http/tls.ts';
import { Metrics } from './metrics/metrics.ts';
import { Ng } from './ng/ng.ts';
import { type Service, startService } from './service/service.ts';
import { resolveSettings, type ServerOptions, SettingError, type Settings } from './settings.ts';
import { WebhookQueue } from './webhooks/queue.ts';
import { WebhookSender } from './webhooks/sender.ts';

/** How long a client may take to send a request, in ms. */
const REQUEST_TIMEOUT = 30_000;
/**
 * How long an idle connection stays open, in ms. It outlasts the minute after which load balancers close
 * theirs.
 */
const KEEP_ALIVE_TIMEOUT = 72_000;

export interface Server {
  /** Where the API is served, such as `http://127.0.0.1:8080`. */
  readonly url: string;
  /** False on the `node:dgram` fallback, where ECN, SRTP and WebRTC are off. */
  readonly native: boolean;
  /** Calls `listener` with what `/v1/events` sends. Returns a function that unsubscribes. */
  subscribe(listener: (event: WeirEvent) => void): () => void;
  /** Takes no new rooms, lets calls finish until `drainTimeout` has passed, and closes. */
  drain(): Promise<void>;
  /** Resolves once a drain, by `drain` or by the API, has closed the server. */
  readonly drained: Promise<void>;
  /** Sends a BYE to every leg, and frees every port and thread. Safe to call again. */
  close(): Promise<void>;
}

/**
 * Starts Weir, and resolves once it is listening. It reads no flags, and stores nothing unless `state` says
 * where. `signal` ends the wait for a Redis that is not up yet.
 */
export async function createServer(options: ServerOptions = {}, signal?: AbortSignal): Promise<Server> {
  const settings = resolveSettings(options);
  const { tlsCert, tlsKey } = settings;
  const certificate =
    tlsCert === undefined || tlsKey === undefined ? undefined : await TlsCertificate.load(tlsCert, tlsKey);
  const timeouts = { requestTimeout: REQUEST_TIMEOUT, keepAliveTimeout: KEEP_ALIVE_TIMEOUT };
  const app = Fastify({
    serverFactory:
      certificate && ((listener: RequestListener) => certificate.createServer(listener, timeouts)),
    logger: { level: settings.logLevel, stream: process.stderr },
    logController: new LogController({ disableRequestLogging: true }),
    bodyLimit: settings.maxBodyBytes,
    ...timeouts,
    forceCloseConnections: true,
    return503OnClosing: false,
    frameworkErrors: sendError,
    schemaController: { compilersFactory: SCHEMA_COMPILERS },
  });
  const service = await startService(settings, app.log, signal);
  const { capabilities, cluster } = service;
  if (!capabilities.native) {
    app.log.warn(
      { reason: capabilities.reason },
      'Running on node:dgram, without the native addon: plain RTP is forwarded; ECN, SRTP and WebRTC are off',
    );
  }

  const webhooks = startWebhooks(service, settings, app.log);
  const ng = new Ng(service, settings, app.log);
  const metrics = new Metrics(service, settings.legMetrics, { webhooks, certificate }, ng.metrics.registry);
  certificate?.follow(app.log);
  if (cluster) cluster.certificate = certificate;
  const closeHttp = async (): Promise<void> => {
    certificate?.close();
    await Promise.all([app.close(), webhooks?.close()]);
  };

  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => {
    ng.close();
    closing ??= service.close().then(closeHttp);
    return closing;
  };
  try {
    let restored: Promise<void> | undefined;
    // A request that arrives while stored rooms are being restored waits, so that it does not find them
    // missing.
    app.addHook('onRequest', async () => restored);
    await serveApi(app, service, settings, metrics);
    await app.register(nodeRoutes, { cluster });
    if (cluster) serveCluster(app, cluster, service, settings.token === undefined);
    await ng.listen();
    const listening = listen(app, settings);
    restored = listening.then(() => service.restore(advertised(app, settings)));
    await restored;
    ng.start();
    const drained = service.drain.finished.then(close);
    return {
      url: await listening,
      drained,
      drain: () => {
        service.drain.begin();
        return drained;
      },
      native: capabilities.native,
      subscribe: (listener) => subscribe(service, listener),
      close,
    };
  } catch (error) {
    ng.close();
    await service.abandon();
    await closeHttp();
    throw error;
  }
}

/** Each node sends only its own events, so that a cluster sends each event once. */
function startWebhooks(
  { events }: Service,
  { webhook, webhookSecret }: Settings,
  log: FastifyBaseLogger,
): WebhookQueue | undefined {
  if (webhook === undefined || webhookSecret === undefined) return undefined;
  const queue = new WebhookQueue(new WebhookSender(webhook, webhookSecret), log);
  events.subscribe((event, isOwn) => isOwn && queue.add(event));
  return queue;
}

function subscribe({ events, cluster }: Service, listener: (event: WeirEvent) => void): () => void {
  let watch = cluster?.watch();
  // The listener runs in a microtask of its own, so that if it throws, no change is left half recorded.
  const unsubscribe = events.subscribe((event) => queueMicrotask(() => listener(event)));
  return () => {
    unsubscribe();
    watch?.stop();
    watch = undefined;
  };
}

function advertised(app: FastifyInstance, settings: Settings): string {
  const { advertise, http, announce } = settings;
  return advertise ?? urlOf(app, settings, isWildcard(http.host) ? announce : http.host);
}

function urlOf(app: FastifyInstance, { tlsCert }: Settings, host: string): string {
  const { port } = app.server.address() as AddressInfo;
  return `${tlsCert === undefined ? 'http' : 'https'}://${joinAuthority(host, port)}`;
}

async function listen(app: FastifyInstance, settings: Settings): Promise<string> {
  const { host, port } = settings.http;
  await app.ready();
  try {
    // Fastify is given its HTTPS server ready made, and would log an `http://` URL.
    const listenTextResolver = (url: string): string =>
      `Server listening at ${settings.tlsCert === undefined ? url : url.replace('http:', 'https:')}`;
    await app.listen({ host, port, listenTextResolver });
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    // At a boot, the address or the name service may come up later, so a supervisor should try again.
    if (['EADDRNOTAVAIL', 'EAI_AGAIN'].includes(code))
      throw new Error(`The control address cannot be bound: ${message}.`);
    throw new SettingError('http', `cannot be used: ${message}.`);
  }
  return urlOf(app, settings, host);
}
