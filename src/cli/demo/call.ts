import { Meter } from '../../base/meter.ts';
import type { Leg, Problem } from '../../control/schemas.ts';
import type { LegStats } from '../../room/stats.ts';
import { openNetwork } from '../../transport/udp/network.ts';
import { type Endpoint, LOOPBACK } from './endpoint.ts';
import { Receiver } from './receiver.ts';
import { FRAME_MS, Sender } from './sender.ts';

const ROOM = '/v1/rooms/demo';
const FRAMES_PER_REPORT = 25;
const ECN = ['ecn-capable-rtp: leap mode=setread', 'rtcp-fb:* nack ecn'];

/** Four endpoints in one room. They use Weir as any program would: by REST, SDP and UDP. */
export class Call {
  private readonly network = openNetwork({ address: LOOPBACK, meter: new Meter() });

  readonly alice = new Sender(this.network, 'alice', 0x0a11_ce00, ['sendonly', ...ECN]);
  readonly dave = new Sender(this.network, 'dave', 0x0da7_e000, ['sendonly']);
  readonly bob = new Receiver(this.network, 'bob', 0x0b0b_0000, ['recvonly', 'ptime:40', ...ECN]);
  readonly carol = new Receiver(this.network, 'carol', 0, ['recvonly', 'ssrc-prefix: non-relay 0x810000']);
  readonly endpoints: readonly Endpoint[] = [this.alice, this.dave, this.bob, this.carol];
  /** The receivers that have paused dave's stream. */
  readonly pausing = new Set<Receiver>();

  constructor(private readonly url: string) {}

  async start(): Promise<void> {
    await this.request('POST', '/v1/rooms', { id: 'demo', mode: 'translator' });
    for (const endpoint of this.endpoints) {
      const leg = await this.request<Leg>('POST', `${ROOM}/legs`, {
        id: endpoint.name,
        sdp: endpoint.offer(),
      });
      endpoint.accept(leg.sdp, leg.local.port);
    }
    const { timeline } = this.network;
    this.network.run(() => {
      let deadline = timeline.now;
      let frames = 0;
      const timer = timeline.timer(() => {
        this.alice.sendFrame();
        this.dave.sendFrame();
        if (++frames % FRAMES_PER_REPORT === 0) for (const endpoint of this.endpoints) endpoint.sendReport();
        // After a stall, such as a suspended laptop, the missed frames are skipped and not sent all at once.
        deadline = Math.max(deadline + FRAME_MS, timeline.now);
        timer.at(deadline);
      });
      timer.at(deadline);
    });
  }

  /**
   * Runs one second of a ten-second cycle, in which both receivers pause dave's stream and then resume it.
   */
  async act(second: number): Promise<void> {
    const step = second % 10;
    if (step === 2 || step === 8) await this.setPaused(this.bob, step === 2);
    if (step === 4 || step === 7) await this.setPaused(this.carol, step === 4);
  }

  stats({ name }: Endpoint): Promise<LegStats> {
    return this.request('GET', `${ROOM}/legs/${name}/stats`);
  }

  close(): void {
    this.network.close();
  }

  private async setPaused(receiver: Receiver, paused: boolean): Promise<void> {
    const route = (await this.stats(receiver)).routes.find(({ source }) => source?.leg === this.dave.name);
    if (!route) return;
    await this.request(
      'POST',
      `${ROOM}/legs/${receiver.name}/routes/${route.ssrc}/${paused ? 'pause' : 'resume'}`,
    );
    if (paused) this.pausing.add(receiver);
    else this.pausing.delete(receiver);
  }

  private async request<Reply>(method: string, path: string, body?: object): Promise<Reply> {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(this.url + path, { method, headers, body: JSON.stringify(body) });
    const reply = response.status === 204 ? undefined : await response.json();
    if (!response.ok) throw new Error(`${method} ${path}: ${(reply as Problem).detail}`);
    return reply as Reply;
  }
}
