import { setTimeout as sleep } from 'node:timers/promises';
import { writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { rtp } from '../support/packets.ts';
import { startProbedServer } from '../support/probe.ts';
import { seededRandom } from '../support/random.ts';
import { udpClient } from '../support/server.ts';
import { SrtpEndpoint } from '../support/srtp-endpoint.ts';

const MODES = ['translator', 'sfu', 'mixer'];
const LEGS_PER_ROOM = 3;
const CHANGE_INTERVAL = 250;
/** The share of the run that comes before the baseline, so that compiled code and grown heaps are in it. */
const WARM_UP = 0.25;

/** Calls in every mode on a real server. Resolves with what it holds when empty, after a warm-up and at the end. */
export async function soakReal(seconds: number) {
  const server = await startProbedServer({ args: ['--leg-metrics', '--log-level=warn'] });
  const calls = new Calls(server);
  try {
    await calls.run(WARM_UP * seconds);
    const before = await holdings(server);
    await calls.run((1 - WARM_UP) * seconds);
    const after = await holdings(server);
    return { before, after, ...calls.totals, errors: await server.metric('weir_worker_errors_total') };
  } finally {
    await server.stop();
  }
}

async function holdings(server) {
  const text: string = await server.get('/metrics');
  const series = text.split('\n').filter((line) => /^weir_/.test(line));
  const gauges = [...text.matchAll(/^# TYPE (\S+) gauge/gm)]
    .map(([, name]) => name)
    .filter((name) => !/^weir_(worker_|state_|process_|build_)/.test(name));
  return {
    ...(await server.memory()),
    // Idle HTTP connections come and go by themselves.
    descriptors: server.descriptors().length - server.sockets('tcp'),
    ports: server.sockets('udp'),
    // Those of requests appear as each operation is first used.
    series: series.filter((line) => !line.startsWith('weir_http_')).length,
    raisedGauges: series.filter((line) => gauges.includes(line.split(/[{ ]/)[0]) && !line.endsWith(' 0')),
  };
}

class Calls {
  totals = { joins: 0, pauses: 0, wraps: 0, sent: 0, received: 0 };
  #random = seededRandom(1);
  #legs = [];

  constructor(private readonly server) {}

  async run(seconds: number) {
    const end = Date.now() + 1000 * seconds;
    const sender = setInterval(() => this.#legs.forEach(this.#send, this), 20);
    try {
      for (const mode of MODES) await this.#open(mode);
      for (; Date.now() < end; await sleep(CHANGE_INTERVAL)) await this.#change();
      for (const mode of MODES) await this.#close(mode);
    } finally {
      clearInterval(sender);
    }
  }

  async #change() {
    const leg = this.#legs[Math.floor(this.#random() * this.#legs.length)];
    const path = `/v1/rooms/${leg.room}/legs/${leg.id}`;
    const dice = this.#random();
    if (dice < 0.02) {
      await this.#close(leg.room);
      await this.#open(leg.room);
    } else if (dice < 0.5) {
      await this.server.delete(path);
      this.#forget(leg);
      await this.#join(leg.room);
    } else if (dice < 0.9) {
      leg.paused = !leg.paused;
      await this.server.patch(path, { subscribe: leg.paused ? [] : 'all', mute: leg.paused });
      this.totals.pauses++;
    } else {
      await this.server.get('/metrics');
    }
  }

  async #open(mode: string) {
    await this.server.createRoom({ id: mode, mode });
    for (let count = 0; count < LEGS_PER_ROOM; count++) await this.#join(mode);
  }

  async #close(room: string) {
    await this.server.delete(`/v1/rooms/${room}`);
    for (const leg of this.#legs.filter((each) => each.room === room)) this.#forget(leg);
  }

  async #join(room: string) {
    const number = ++this.totals.joins;
    const client = await udpClient();
    client.socket.removeAllListeners('message').on('message', () => this.totals.received++);
    const srtp = number % 3 === 0 ? new SrtpEndpoint() : undefined;
    const sdp = [
      ...['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 127.0.0.1', 't=0 0'],
      `m=audio ${client.port} RTP/${srtp ? 'SAVPF' : 'AVPF'} ${number % 5 ? 0 : 8}`,
      ...['a=rtcp-mux', 'a=rtcp-fb:* ccm pause nowait', ...(srtp ? [`a=${srtp.crypto}`] : []), ''],
    ].join('\r\n');
    const { id, local } = await this.server.createLeg(room, { sdp, port: number % 2 ? 'own' : 'shared' });
    // Sequence numbers and timestamps both wrap within half a second.
    this.#legs.push({ room, id, client, srtp, port: local.port, ssrc: number, index: 65_536 - 25 });
  }

  #forget(leg) {
    this.#legs.splice(this.#legs.indexOf(leg), 1);
    leg.client.close();
  }

  #send(leg) {
    const { client, srtp, port, ssrc } = leg;
    const index = leg.index++;
    const payload = Buffer.alloc(160, index & 0x7f);
    const timestamp = (index - 65_536) * 160;
    const packet = rtp({ ssrc, sequence: index, timestamp, payloadType: ssrc % 5 ? 0 : 8, payload });
    client.send(srtp ? srtp.seal(packet, index) : packet, port);
    this.totals.sent++;
    if (index === 65_536) this.totals.wraps++;
    if (srtp || index % 50 !== 0) return;
    const sdes = { type: 'sdes', chunks: [cnameChunk(ssrc, leg.id)] };
    client.send(writeRtcp([{ type: 'rr', ssrc, blocks: [] }, sdes]), port);
  }
}
