import type { FastifyBaseLogger } from 'fastify';
import type { Service } from '../service/service.ts';
import type { Settings } from '../settings.ts';
import { Commands } from './commands.ts';
import { NgMetrics } from './metrics.ts';
import type { Dictionary } from './protocol/message.ts';
import { NgSocket } from './socket.ts';

/**
 * Weir's face to a SIP proxy: the ng protocol of rtpengine. Without `--ng` it has no port, but still ends the
 * stored calls that are due, and serves the commands that other nodes pass on.
 */
export class Ng {
  readonly metrics: NgMetrics;
  private readonly commands: Commands;
  private readonly socket: NgSocket | undefined;
  /**
   * Resolves once the stored calls are restored. A command waits for it, so as not to find its call missing.
   */
  private readonly started: Promise<void>;
  private markStarted = (): void => {};

  constructor(service: Service, settings: Settings, log: FastifyBaseLogger) {
    this.metrics = new NgMetrics(service.rooms);
    this.commands = new Commands(service, settings, this.metrics, log);
    this.started = new Promise((resolve) => {
      this.markStarted = resolve;
    });
    const execute = (isForwarded: boolean) => (request: Dictionary) =>
      this.started.then(() => this.commands.execute(request, isForwarded));
    this.socket = settings.ng && new NgSocket(settings.ng, settings.ngAllow, execute(false), this.metrics);
    if (service.cluster) service.cluster.serveNg = execute(true);
  }

  /** Opens the port. Call it before the rooms are restored, so that a start that fails here ends no call. */
  async listen(): Promise<void> {
    await this.socket?.listen();
  }

  /** Begins to answer. Call it once the rooms are restored. */
  start(): void {
    this.commands.resume();
    this.markStarted();
  }

  close(): void {
    this.socket?.close();
    this.commands.close();
  }
}
