import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { RoomMode } from '../../room/description.ts';
import { LegKind } from '../schemas.ts';
import type { Service } from '../service/service.ts';
import { VERSION } from '../version.ts';
import { type ApplicationState, applicationRegistry } from './application.ts';
import { clusterRegistry } from './cluster.ts';
import { legRegistry } from './legs.ts';
import { exposition } from './readings.ts';
import { recordingRegistry } from './recordings.ts';
import { storageRegistry } from './storage.ts';

/**
 * Gathers what `/metrics` serves: the workers' metrics, the server's state, and the counters of the HTTP
 * routes.
 */
export class Metrics {
  private readonly counted = new Registry();
  readonly contentType: string = this.counted.contentType;

  readonly requests: Histogram<'operation' | 'status'> = new Histogram({
    name: 'weir_http_request_duration_seconds',
    help: 'Time taken to answer control requests.',
    labelNames: ['operation', 'status'],
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5],
    registers: [this.counted],
  });

  readonly readersDropped: Counter = new Counter({
    name: 'weir_event_readers_dropped_total',
    help: 'Readers of /v1/events that were cut off for falling behind.',
    registers: [this.counted],
  });

  readonly joinsDenied: Counter<'reason'> = new Counter({
    name: 'weir_join_denials_total',
    help: 'WHIP, WHEP and signalling requests that their token, or the lack of one, did not allow.',
    labelNames: ['reason'],
    registers: [this.counted],
  });

  readonly socketsDropped: Counter<'reason'> = new Counter({
    name: 'weir_signalling_sockets_dropped_total',
    help: 'Signalling sockets that were cut off at a limit.',
    labelNames: ['reason'],
    registers: [this.counted],
  });

  constructor(
    private readonly service: Service,
    private readonly perLeg: boolean,
    private readonly application: ApplicationState,
    private readonly ng: Registry,
  ) {}

  async scrape(): Promise<string> {
    const media = exposition(await this.service.plane.read());
    const registries = [
      stateRegistry(this.service),
      storageRegistry(this.service),
      clusterRegistry(this.service),
      recordingRegistry(this.service),
      applicationRegistry(this.application),
      this.ng,
      this.counted,
    ];
    if (this.perLeg) registries.push(await legRegistry(this.service));
    return media + (await Registry.merge(registries).metrics());
  }
}

function stateRegistry({ rooms, plane, capabilities }: Service): Registry {
  const registry = new Registry();
  const gauge = (name: string, help: string, ...labelNames: string[]): Gauge =>
    new Gauge({ name, help, labelNames, registers: [registry] });
  const counter = (name: string, help: string, ...labelNames: string[]): Counter =>
    new Counter({ name, help, labelNames, registers: [registry] });

  const roomCount = gauge('weir_rooms', 'Open rooms.', 'mode');
  const legCount = gauge('weir_legs', 'Open legs.', 'kind');
  for (const mode of RoomMode.enum) roomCount.set({ mode }, 0);
  for (const kind of LegKind.enum) legCount.set({ kind }, 0);
  for (const room of rooms.all()) {
    roomCount.inc({ mode: room.description.mode });
    for (const { negotiation } of room.legs.values()) legCount.inc({ kind: negotiation.leg.kind });
  }

  const up = gauge('weir_worker_up', 'Whether the media worker is running.', 'worker');
  const busy = gauge(
    'weir_worker_load_ratio',
    'The share of its last second that the worker was not asleep.',
    'worker',
  );
  const warming = gauge('weir_worker_warming_up', 'Deprecated, and always 0.', 'worker');
  const crashed = counter('weir_worker_crashes_total', 'Times that the worker died or hung.', 'worker');
  for (const { index: worker, ready, load, crashes } of plane.workers) {
    up.set({ worker }, Number(ready));
    busy.set({ worker }, load);
    warming.set({ worker }, 0);
    crashed.inc({ worker }, crashes);
  }

  const { user, system } = process.cpuUsage();
  counter('weir_process_cpu_seconds_total', 'CPU time of all threads.').inc((user + system) / 1e6);
  gauge('weir_process_resident_memory_bytes', 'Resident memory.').set(process.memoryUsage.rss());
  gauge('weir_build_info', 'Always 1.', 'version', 'native').set(
    { version: VERSION, native: String(capabilities.native) },
    1,
  );
  return registry;
}
