import { Meter, type Reading } from '../base/meter.ts';
import { Refusal } from '../base/refusal.ts';
import { loadAddon } from '../native/addon.ts';
import { boundAddress } from '../transport/networks.ts';
import { REFUSED } from '../transport/tcp/metrics.ts';
import { MediaWorker, type WorkerListener } from './media-worker.ts';
import type { Capabilities, PlaneSetup } from './messages.ts';
import { dividePorts } from './ports.ts';
import { sumReadings } from './readings.ts';
import { TcpListener } from './tcp-listener.ts';

const SAMPLE_INTERVAL = 1000;
/**
 * Loads are compared in steps of this size, because smaller differences are noise. Within a step, the worker
 * with fewer rooms wins.
 */
const LOAD_STEP = 0.1;
/**
 * The load that a new room is assumed to add until the next sample, so that a burst of new rooms is spread
 * over the workers.
 */
const NEW_ROOM_LOAD = 0.01;

/** The media workers of one server. */
export class Plane {
  readonly workers: readonly MediaWorker[];
  private readonly placedSinceSample = new Map<MediaWorker, number>();
  private readonly meter = new Meter();
  private readonly tcp: TcpListener;
  private sampler: NodeJS.Timeout | undefined;

  constructor(
    private readonly setup: PlaneSetup,
    count: number,
    listener: WorkerListener,
  ) {
    this.workers = dividePorts(setup.destinations.ports, count).map(
      (ports, index) => new MediaWorker(index, { ...setup, ...ports }, listener),
    );
    this.tcp = new TcpListener(this.workers, this.meter);
  }

  /** Starts the workers, and resolves with the capabilities of the least capable. */
  async start(): Promise<Capabilities> {
    // If the addon is still to be compiled, that happens once here and not in every worker.
    if (this.setup.network.native) loadAddon();
    const all = await Promise.all(this.workers.map((worker) => worker.start()));
    this.sampler = setInterval(() => {
      for (const worker of this.workers) worker.sample();
      this.placedSinceSample.clear();
    }, SAMPLE_INTERVAL);
    return all.find(({ native }) => !native) ?? { native: true };
  }

  /** Serves ICE over TCP on every media address. Rejects with the cause if the port cannot be bound. */
  listenTcp(port: number): Promise<void> {
    const { networks } = this.setup.destinations;
    return this.tcp.listen([...new Set(networks.map((network) => boundAddress(network, networks)))], port);
  }

  /** Chooses the least loaded worker for a new room. */
  place(roomsOn: (worker: MediaWorker) => number): MediaWorker {
    const [best] = this.workers
      .filter((worker) => worker.ready)
      .map((worker) => {
        const placed = this.placedSinceSample.get(worker) ?? 0;
        const level = Math.floor((worker.load + placed * NEW_ROOM_LOAD) / LOAD_STEP);
        return { worker, placed, level, rooms: roomsOn(worker) };
      })
      .sort(
        (a, b) =>
          Number(a.worker.overloaded) - Number(b.worker.overloaded) || a.level - b.level || a.rooms - b.rooms,
      );
    if (!best) throw new Refusal('exhausted', 'No media worker is running. Try again shortly.');
    this.placedSinceSample.set(best.worker, best.placed + 1);
    return best.worker;
  }

  /** Returns the sum of the workers' metrics. */
  async read(): Promise<Reading[]> {
    const readings = await Promise.all(this.workers.map((worker) => worker.read()));
    // Of the workers' metrics, the main thread counts only this one.
    const own = this.meter.read().filter(({ family }) => family.name === REFUSED.name);
    return sumReadings([...readings.flat(), ...own]);
  }

  /** Sends a BYE to every leg and ends the threads. */
  async stop(): Promise<void> {
    clearInterval(this.sampler);
    this.tcp.close();
    await Promise.all(this.workers.map((worker) => worker.stop()));
  }
}
