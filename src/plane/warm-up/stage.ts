import { Meter } from '../../base/meter.ts';
import { type Network, openNetwork } from '../../transport/udp/network.ts';
import { openHost } from '../host.ts';
import type { PlaneSetup } from '../messages.ts';
import { MemoryDriver } from './memory-driver.ts';
import { Performer } from './performer.ts';
import { ADDRESS, OWN_PORTS, type Scene, SHARED_PORT } from './scene.ts';

const REPAIR_CACHE_BYTES = 64 * 1024;

export type StageSetup = Pick<PlaneSetup, 'media' | 'network'>;

/** One scene's rooms, with a network, a clock and a meter of their own. */
export class Stage {
  readonly meter = new Meter();
  private readonly network: Network;
  private driver!: MemoryDriver;
  private readonly performers: Performer[];
  private frame = 0;

  constructor(
    private readonly scene: Scene,
    { media, network }: StageSetup,
    onError: (error: unknown) => void,
  ) {
    this.network = openNetwork({
      ...network,
      address: ADDRESS,
      meter: this.meter,
      spareBytes: REPAIR_CACHE_BYTES,
      driver: (client) => {
        this.driver = new MemoryDriver(client);
        return this.driver;
      },
      onError,
    });
    const destinations = { mediaAddress: ADDRESS, ownAddresses: [], ports: OWN_PORTS, allow: [], deny: [] };
    const setup = { media, destinations, ownPorts: OWN_PORTS, sharedPort: SHARED_PORT };
    const host = openHost(this.network, this.meter, setup, { emit() {}, legEnded() {} });
    for (const { description, legs } of scene.rooms) {
      host.putRoom(description);
      for (const leg of legs) host.putLeg(description.id, leg);
    }
    this.performers = scene.sources.map(
      (source) => new Performer(this.network.outbox, source, scene.interval),
    );
  }

  /** Plays one frame. False once the scene is over. */
  play(): boolean {
    this.network.run(() => {
      for (const performer of this.performers) performer.sendFrame(this.frame);
    });
    this.driver.run(this.scene.interval);
    return ++this.frame < this.scene.frames;
  }
}
