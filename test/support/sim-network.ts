import { Address } from '../../src/transport/udp/address.ts';
import { assembleBatch } from '../../src/transport/udp/assemble.ts';
import { Outgoing } from '../../src/transport/udp/descriptors.ts';
import { Outbox } from '../../src/transport/udp/outbox.ts';
import { MAX_DATAGRAM } from '../../src/wire/datagram.ts';
import { seededRandom } from './random.ts';
import { SimPath } from './sim-path.ts';
import { TestTimeline } from './timeline.ts';

/** An arbitrary moment, so that NTP timestamps look real. */
const EPOCH = Date.UTC(2025, 0, 1);

/**
 * A seeded network in virtual time. Nothing moves except in `run`.
 *
 *     const network = new SimNetwork({ seed: 1 });
 *     const { sockets, outbox } = network.host('10.0.0.1');
 *     const alice = network.endpoint('10.0.0.2', 5004);
 *     alice.uplink.set({ delay: 20, loss: 0.05 });
 *     alice.send(bytes, { address: '10.0.0.1', port: 20002 }, ECT0);
 *     network.run(1000);
 *
 * A packet is `{ bytes, tos, ecn, time, sent, from, to }`; `from` and `to` are `{ address, port }`.
 * It crosses its sender's `uplink`, then `path(fromAddress, toAddress)`, then its receiver's `downlink`.
 * All three start out perfect and instant; sim-path.ts lists what they can do.
 */
export class SimNetwork {
  /** Packets that arrived where nothing listens. */
  unreachable = 0;
  #listeners = new Map();
  #paths = new Map();
  #outboxes = [];
  /** Packets in flight, by the time they are due. Those due together keep their order. */
  #due = new Map();

  constructor({ seed = 1, start = EPOCH } = {}) {
    this.timeline = new TestTimeline(start);
    this.random = seededRandom(seed);
  }

  get now() {
    return this.timeline.now;
  }

  /** One direction between two IP addresses: a bottleneck that all their ports share. */
  path(from, to) {
    const key = `${canonical(from)} ${canonical(to)}`;
    if (!this.#paths.has(key)) this.#paths.set(key, this.#newPath());
    return this.#paths.get(key);
  }

  /** What `createTransportHost` needs. Several hosts on one address are like workers: they contend for ports. */
  host(ip, { storeBytes = 4 << 20 } = {}) {
    const address = canonical(ip);
    const open = new Map();
    const to = new Address();
    const names = new Map();
    const outbox = new Outbox(storeBytes, (bytes, descriptors, count) => {
      assembleBatch(bytes, descriptors, count);
      for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
        const [offset, length] = [descriptors[at + Outgoing.OFFSET], descriptors[at + Outgoing.LENGTH]];
        if (length === 0) continue;
        const from = open.get(descriptors[at + Outgoing.SOCKET]);
        if (!from) throw new Error('A packet was queued on a closed socket');
        to.read(descriptors, at + Outgoing.ADDRESS);
        if (!names.get(to.hash)?.parsed.equals(to)) names.set(to.hash, place(to.ip, to.port));
        const copy = Buffer.from(bytes.subarray(offset, offset + length));
        this.#launch(copy, descriptors[at + Outgoing.TOS] & 0xff, from, names.get(to.hash));
      }
    });
    this.#outboxes.push(outbox);

    let nextId = 0;
    // Reused and overwritten as the real ones are, so that code which keeps them fails here too.
    const source = new Address();
    const datagram = { memory: outbox.memory, start: 0, end: 0, ecn: 0, arrival: 0 };
    const bind = (port, handler) => {
      const here = place(address, port);
      if (this.#listeners.has(here.key)) return undefined;
      const id = nextId++;
      open.set(id, here);
      this.#listeners.set(here.key, {
        deliver: ({ bytes, ecn, time, from }) => {
          if (bytes.length > MAX_DATAGRAM) return;
          // Queued packets may refer to the slot that is about to be filled again.
          outbox.flush();
          datagram.start = 0;
          datagram.end = bytes.copy(outbox.memory.bytes);
          datagram.ecn = ecn;
          datagram.arrival = time;
          handler(datagram, source.assign(from.parsed));
        },
      });
      const close = () => {
        outbox.flush();
        if (open.delete(id)) this.#listeners.delete(here.key);
      };
      return { id, port, close };
    };
    const ports = () => [...open.values()].map(({ port }) => port).sort((a, b) => a - b);
    const close = () => {
      for (const { key } of open.values()) this.#listeners.delete(key);
    };
    return { address, outbox, sockets: { bind }, ports, close };
  }

  /** A peer. What it gets is pushed to `received`, or passed to `onPacket` instead if that is set. */
  endpoint(ip, port) {
    const here = place(canonical(ip), port);
    if (this.#listeners.has(here.key)) throw new Error(`${here.key} is taken`);
    const places = new Map();
    const endpoint = {
      address: here.address,
      port,
      uplink: this.#newPath(),
      downlink: this.#newPath(),
      received: [],
      onPacket: undefined,
      /** `to` is `{ address, port }`; `tos` is the ECN codepoint, with any DSCP above it. */
      send: (bytes, to, tos = 0) => {
        const key = `${to.address} ${to.port}`;
        if (!places.has(key)) places.set(key, place(canonical(to.address), to.port));
        this.#launch(Buffer.from(bytes), tos, here, places.get(key), endpoint.uplink);
      },
      /** Returns what was received, and forgets it. */
      take: () => endpoint.received.splice(0),
      close: () => this.#listeners.delete(here.key),
    };
    this.#listeners.set(here.key, {
      downlink: endpoint.downlink,
      deliver: (packet) => (endpoint.onPacket ? endpoint.onPacket(packet) : endpoint.received.push(packet)),
    });
    return endpoint;
  }

  /** Lets `ms` pass, leaping from event to event. `run(0)` delivers what takes no time. */
  run(ms = 0) {
    const end = this.now + ms;
    for (this.#flush(); this.timeline.next <= end; this.#flush()) this.timeline.advance(this.timeline.next);
    this.timeline.advance(end);
  }

  /** Calls `action(count)` every `interval` ms, first after one interval. Returns a function that stops it. */
  every(interval, action) {
    let count = 0;
    const timer = this.timeline.timer(() => {
      timer.after(interval);
      action(count++);
    });
    timer.after(interval);
    return () => timer.cancel();
  }

  #flush() {
    for (const outbox of this.#outboxes) outbox.flush();
  }

  /** Each path draws from its own generator, so traffic on one does not change the luck of another. */
  #newPath() {
    return new SimPath(seededRandom(this.random() * 2 ** 32));
  }

  #launch(bytes, tos, from, to, uplink) {
    const packet = { bytes, tos, ecn: tos & 3, sent: this.now, time: this.now, from, to };
    const between = this.#paths.size > 0 ? this.#paths.get(`${from.address} ${to.address}`) : undefined;
    const hops = [uplink, between, this.#listeners.get(to.key)?.downlink].filter((hop) => hop?.impaired);
    if (hops.length > 0) this.#cross(packet, hops, 0);
    else this.#schedule(packet, hops, 0);
  }

  #cross(packet, hops, next) {
    if (next < hops.length) {
      for (const copy of hops[next].carry(packet)) this.#schedule(copy, hops, next + 1);
      return;
    }
    const listener = this.#listeners.get(packet.to.key);
    if (listener) listener.deliver(packet);
    else this.unreachable++;
  }

  #schedule(packet, hops, next) {
    const { time } = packet;
    if (!this.#due.has(time)) {
      this.#due.set(time, []);
      const arrive = () => {
        const batch = this.#due.get(time);
        this.#due.delete(time);
        for (const flight of batch) this.#cross(...flight);
      };
      this.timeline.timer(arrive).at(time);
    }
    this.#due.get(time).push([packet, hops, next]);
  }
}

function canonical(ip) {
  return Address.parse(ip, 0).ip;
}

/** `{ address, port }`, with the simulator's own forms of it hidden from comparisons. */
function place(address, port) {
  const hidden = { key: { value: `${address} ${port}` }, parsed: { value: Address.parse(address, port) } };
  return Object.defineProperties({ address, port }, hidden);
}
