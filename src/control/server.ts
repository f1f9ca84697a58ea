import type { AddressInfo } from 'node:net';
import Fastify, { type FastifyInstance, LogController } from 'fastify';
import { isWildcard, joinAuthority } from './addresses.ts';
import { nodeRoutes } from './cluster/routing/node-routes.ts';
import { serveCluster } from './cluster/routing/routes.ts';
import type { WeirEvent } from './events.ts';
import { serveApi } from './http/api.ts';
import { sendError } from './http/problems.ts';
import { type Service, startService } from './service/service.ts';
import { resolveSettings, type ServerOptions, SettingError, type Settings } from './settings.ts';

/** How long a client may take to send a request, in ms. */
const REQUEST_TIMEOUT = 30_000;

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
  const app = Fastify({
    logger: { level: settings.logLevel, stream: process.stderr },
    logController: new LogController({ disableRequestLogging: true }),
    bodyLimit: settings.maxBodyBytes,
    requestTimeout: REQUEST_TIMEOUT,
    forceCloseConnections: true,
    return503OnClosing: false,
    frameworkErrors: sendError,
  });
  const service = await startService(settings, app.log, signal);
  const { capabilities, cluster } = service;
  if (!capabilities.native) {
    app.log.warn(
      { reason: capabilities.reason },
      'Running on node:dgram, without the native addon: plain RTP is forwarded; ECN, SRTP and WebRTC are off',
    );
  }

  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => {
    closing ??= service.close().then(() => app.close());
    return closing;
  };
  try {
    let restored: Promise<void> | undefined;
    // A request that arrives while stored rooms are being restored waits, so that it does not find them missing.
    app.addHook('onRequest', async () => restored);
    await serveApi(app, service, settings);
    await app.register(nodeRoutes, { cluster });
    if (cluster) serveCluster(app, cluster, service.rooms, settings.token === undefined);
    const listening = listen(app, settings.http);
    restored = listening.then(() => service.restore(advertised(app, settings)));
    await restored;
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
    await service.abandon();
    await app.close();
    throw error;
  }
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

function advertised(app: FastifyInstance, { advertise, http: { host }, announce }: Settings): string {
  const { port } = app.server.address() as AddressInfo;
  return advertise ?? `http://${joinAuthority(isWildcard(host) ? announce : host, port)}`;
}

async function listen(app: FastifyInstance, { host, port }: Settings['http']): Promise<string> {
  await app.ready();
  try {
    await app.listen({ host, port });
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    // At a boot, the address or the name service may come up later, so a supervisor should try again.
    if (['EADDRNOTAVAIL', 'EAI_AGAIN'].includes(code))
      throw new Error(`The control address cannot be bound: ${message}.`);
    throw new SettingError('http', `cannot be used: ${message}.`);
  }
  return `http://${joinAuthority(host, (app.server.address() as AddressInfo).port)}`;
}
