import { negotiate, renegotiate } from '../../src/negotiation/index.ts';
import { RoomHost } from '../../src/room/host.ts';
import { parseRtcp, writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { readRtp, rtp } from './packets.ts';
import { SimNetwork } from './sim-network.ts';
import { simTransport } from './sim-transport.ts';

export const SETTINGS = {
  dscp: { audio: 46, video: 34 },
  rtcpHold: 50,
  idleTimeout: 43_200,
  maxSsrcsPerLeg: 64,
  maxPacketRate: 20_000,
};
const PORT = 5004;

/** M-lines for `join`. `PORT` stands for the client's port; further arguments are attributes without `a=`. */
export const line = (head, ...attributes) =>
  [`m=${head}`, ...attributes.map((text) => `a=${text}`)].join('\r\n');
export const pcmu = (...more) => line('audio PORT RTP/AVPF 0', 'rtcp-mux', ...more);
export const opus = (...more) =>
  line('audio PORT RTP/AVPF 111', 'rtcp-mux', 'rtpmap:111 opus/48000/2', ...more);
export const vp8 = (...more) =>
  line(
    'video PORT RTP/AVPF 96',
    'rtcp-mux',
    'rtpmap:96 VP8/90000',
    'rtcp-fb:96 nack',
    'rtcp-fb:96 nack pli',
    ...more,
  );
export const ECN = ['ecn-capable-rtp: leap', 'rtcp-fb:* nack ecn', 'rtcp-xr:ecn-sum'];

/**
 * The product's own negotiation, transport and room, on the simulated network.
 *
 *     const room = new SimRoom();
 *     const [alice, bob] = [room.join('alice', pcmu()), room.join('bob', pcmu('ptime:40'))];
 *     alice.stream({ ssrc: 1 });
 *     room.run(1000);
 *     expect(bob.rtp).toHaveLength(25);
 */
export class SimRoom {
  events = [];
  /** Legs that closed by themselves. */
  ended = [];
  clients = new Map();
  /** Each leg's last checkpoint, as JSON. */
  stored = new Map();
  #joined = 0;

  constructor({
    mode = 'translator',
    seed = 1,
    options = {},
    settings = {},
    network,
    address,
    subnet = 1,
    storing,
    storeBytes,
  } = {}) {
    this.mode = mode;
    this.roomOptions = options;
    this.subnet = subnet;
    this.storing = storing;
    this.network = network ?? new SimNetwork({ seed });
    const { timeline, random } = this.network;
    Object.assign(this, simTransport(this.network, { address, storeBytes }));
    this.rooms = new RoomHost({
      timeline,
      random,
      meter: this.meter,
      transport: this.transport,
      settings: { ...SETTINGS, ...settings },
      setMaxDelay: (maxDelay) => Object.assign(this, { maxDelay }),
      emit: (event) => this.events.push(event),
      checkpointDue: storing && ((_room, leg, checkpoint) => this.#store(leg, checkpoint)),
      legEnded: (_room, leg, reason) => this.ended.push({ leg, reason }),
    });
    this.rooms.putRoom({ id: 'room', mode, options });
  }

  /** Stores after `storing` ms. */
  #store(leg, checkpoint) {
    const { timeline } = this.network;
    const take = () => {
      const { state, confirm } = checkpoint.take();
      const json = JSON.stringify(state);
      const land = () => {
        this.stored.set(leg, json);
        confirm();
      };
      timeline.timer(land).after(this.storing);
    };
    timeline.timer(take).after(0);
  }

  /** The room `downtime` ms after a kill, on a new network. Its clients are new too, and silent. */
  restarted(downtime = 1000, network = this.networkAfter(downtime)) {
    const { mode, storing, address, subnet, roomOptions: options } = this;
    const room = new SimRoom({ mode, network, storing, address, subnet, options });
    room.#joined = this.#joined;
    room.stored = new Map(this.stored);
    for (const { id, address, options, ports, negotiation } of this.clients.values()) {
      const client = new SimClient(room, id, address, options);
      const links = negotiation.leg.links.map((link) => ({ ...link, local: ports[link.id] }));
      const restored = JSON.parse(this.stored.get(id) ?? '{}');
      client.apply({ ...negotiation, leg: { ...negotiation.leg, links, restored } });
      room.clients.set(id, client);
    }
    return room;
  }

  networkAfter(downtime) {
    return new SimNetwork({ seed: this.network.now, start: this.network.now + downtime });
  }

  run(ms = 0) {
    this.network.run(ms);
  }

  /** `media` is one m-line, or a list of session attributes and m-lines. `request` is the rest of a REST body. */
  join(id, media, { options = {}, ...request } = {}) {
    const number = this.#joined++;
    const client = new SimClient(this, id, `10.${this.subnet}.${number >> 8}.${number & 0xff}`, options);
    client.apply(negotiate({ sdp: client.sdp(media), ...request }, this.contextFor(client)));
    this.clients.set(id, client);
    return client;
  }

  contextFor(client) {
    const others = [...this.clients.values()]
      .filter((other) => other !== client)
      .map((other) => other.negotiation);
    return { mode: this.mode, address: this.address, native: true, random: this.network.random, others };
  }

  eventsOf(type) {
    return this.events.filter((event) => event.type === type);
  }

  /** The sum of a metric's series that have all the given label values. */
  metric(name, ...labels) {
    const { series } = this.meter.read().find(({ family }) => family.name === name);
    return series
      .filter((each) => labels.every((label) => each.labels.includes(label)))
      .reduce((sum, { value }) => sum + value, 0);
  }
}

/** An endpoint with one port. It records what it is sent, and sends only what the test tells it to. */
class SimClient {
  /** `readRtp`'s fields, with `ecn`, `tos`, `time` and `bytes`. */
  rtp = [];
  /** Per datagram: `{ packets, ecn, tos, time, bytes }`. */
  rtcp = [];
  /** Set these to react to what arrives. */
  onRtp = undefined;
  onRtcp = undefined;

  constructor(room, id, address, options) {
    Object.assign(this, { room, id, address, options });
    this.endpoint = room.network.endpoint(address, PORT);
    this.uplink = this.endpoint.uplink;
    this.downlink = this.endpoint.downlink;
    this.endpoint.onPacket = ({ bytes, ecn, tos, time }) => {
      const isRtcp = bytes[1] >= 192 && bytes[1] <= 223;
      const packet = Object.assign(isRtcp ? readRtcp(bytes) : readRtp(bytes), { bytes, ecn, tos, time });
      (isRtcp ? this.rtcp : this.rtp).push(packet);
      (isRtcp ? this.onRtcp : this.onRtp)?.(packet);
    };
  }

  sdp(media) {
    const head = ['v=0', `o=- 1 1 IN IP4 ${this.address}`, 's=-', `c=IN IP4 ${this.address}`, 't=0 0'];
    return [...head, ...[media].flat(), ''].join('\r\n').replaceAll('PORT', PORT);
  }

  apply(negotiation) {
    const ports = this.room.rooms.putLeg('room', { ...negotiation.leg, id: this.id, options: this.options });
    this.negotiation = negotiation;
    this.ports = ports;
    this.weir = { address: this.room.address, port: Object.values(ports)[0]?.port };
  }

  renegotiate(media) {
    this.apply(renegotiate(this.negotiation, { sdp: this.sdp(media) }, this.room.contextFor(this)));
  }

  /** Changes leg options, as `PATCH` does. */
  set(options) {
    this.options = { ...this.options, ...options };
    this.apply(this.negotiation);
  }

  leave() {
    this.room.rooms.closeLeg('room', this.id);
    this.room.clients.delete(this.id);
  }

  stats() {
    return this.room.rooms.legStats('room', this.id);
  }

  send(bytes, ecn = 0) {
    this.endpoint.send(bytes, this.weir, ecn);
  }

  sendRtp(fields, ecn = 0) {
    this.send(rtp(fields), ecn);
  }

  sendRtcp(...packets) {
    this.send(writeRtcp(packets));
  }

  /** Sends a valid compound from `ssrc`: an RR with `blocks`, a CNAME, then `more`. */
  report(ssrc, blocks = [], ...more) {
    const complete = blocks.map((block) => ({ ...EMPTY_BLOCK, ...block }));
    this.sendRtcp({ type: 'rr', ssrc, blocks: complete }, this.cname(ssrc), ...more);
  }

  cname(ssrc) {
    return { type: 'sdes', chunks: [cnameChunk(ssrc, this.id)] };
  }

  /**
   * Sends a packet every `interval` ms, by default 20 ms of PCMU, until `stop()` or `count` packets.
   * The returned fields may be changed on the way; `payload` and `ecn` may be functions of the count.
   */
  stream(fields = {}) {
    const source = {
      ssrc: 1,
      sequence: 1000,
      timestamp: 0,
      step: 160,
      interval: 20,
      sent: 0,
      ecn: 0,
      ...fields,
    };
    const at = (value) => (typeof value === 'function' ? value(source.sent) : value);
    source.stop = this.room.network.every(source.interval, () => {
      const payload = at(source.payload) ?? Buffer.alloc(160, (source.sent + this.id.length) & 0xff);
      this.sendRtp({ ...source, payload }, at(source.ecn));
      source.sequence = (source.sequence + 1) & 0xffff;
      source.timestamp = (source.timestamp + source.step) >>> 0;
      if (++source.sent === source.count) source.stop();
    });
    return source;
  }

  /** Every RTCP packet of a type that has arrived, each with its `time`. */
  got(type) {
    return this.rtcp.flatMap(({ packets, time }) =>
      packets.filter((packet) => packet.type === type).map((packet) => ({ ...packet, time })),
    );
  }

  clear() {
    this.rtp.length = this.rtcp.length = 0;
  }
}

const EMPTY_BLOCK = {
  fractionLost: 0,
  lost: 0,
  highestSequence: 0,
  jitter: 0,
  lastSr: 0,
  delaySinceLastSr: 0,
};

function readRtcp(bytes) {
  const parsed = parseRtcp(bytes);
  if (!parsed || parsed.malformed > 0) throw new Error(`Weir sent malformed RTCP: ${bytes.toString('hex')}`);
  return { packets: parsed.packets };
}
