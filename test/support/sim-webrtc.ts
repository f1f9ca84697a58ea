import { Drops } from '../../src/base/drops.ts';
import { Meter } from '../../src/base/meter.ts';
import { createIdentity } from '../../src/transport/dtls/identity.ts';
import { Association } from '../../src/transport/sctp/association.ts';
import { Address } from '../../src/transport/udp/address.ts';
import { assembleBatch } from '../../src/transport/udp/assemble.ts';
import { Outgoing } from '../../src/transport/udp/descriptors.ts';
import { Outbox } from '../../src/transport/udp/outbox.ts';
import { STUN_BINDING, writeStun } from '../../src/wire/stun.ts';
import { line } from './sim-room.ts';
import { openLink, simTransport } from './sim-transport.ts';

const [WEIR, PEER] = [createIdentity(), createIdentity()];
const FLOOD_BACKLOG = 256 * 1024;

/** The m-line for data channels. */
export const data = (...more) =>
  line(
    'application PORT UDP/DTLS/SCTP webrtc-datachannel',
    'sctp-port:5000',
    ...(more.length > 0 ? more : ['max-message-size:262144']),
  );

/**
 * Joins a `SimRoom` over ICE, DTLS, SRTP and SCTP, with the given m-lines bundled. The result is that
 * room's usual client, whose `rtp`, `sendRtp` and so on work in the clear, and it can open data channels.
 *
 *     const alice = joinWebRtc(room, 'alice', [vp8(), data()]);
 *     room.run(1000);
 *     const chat = alice.open('chat');
 *     chat.send('hello');
 */
export function joinWebRtc(room, id, media = [data()], request = {}) {
  room.contextFor = (client) => ({
    ...Object.getPrototypeOf(room).contextFor.call(room, client),
    dtls: WEIR,
  });
  const client = room.join(id, webRtc(media), request);
  const { tunnel, flush } = secure(room.network, client);
  if (client.negotiation.leg.data) carryData(room.network, client, tunnel, flush);
  return client;
}

/** The m-lines as a browser would offer them. */
export function webRtc(media) {
  const lines = media.map((text, mid) => `${text.replace(' RTP/AVP', ' UDP/TLS/RTP/SAVP')}\r\na=mid:${mid}`);
  const transport = [
    `group:BUNDLE ${[...media.keys()].join(' ')}`,
    'ice-ufrag:peer',
    'ice-pwd:a+password+of+22+letters',
    `fingerprint:sha-256 ${PEER.fingerprint}`,
    'setup:active',
  ];
  return [...transport.map((text) => `a=${text}`), ...lines];
}

/** Puts a link of the product's own between the client and its endpoint. */
function secure(network, client) {
  const { endpoint, weir } = client;
  const outbox = new Outbox(0, (bytes, descriptors, count) => {
    assembleBatch(bytes, descriptors, count);
    for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
      const [offset, length] = [descriptors[at + Outgoing.OFFSET], descriptors[at + Outgoing.LENGTH]];
      endpoint.send(bytes.subarray(offset, offset + length), weir, descriptors[at + Outgoing.TOS]);
    }
  });
  const flush = () => outbox.flush();
  let deliver = (_datagram, _source) => {};
  const bind = (port, handler) => {
    deliver = handler;
    return { id: 0, port, close() {} };
  };
  const { timeline, random } = network;
  const host = () => ({ outbox, sockets: { bind } });
  const fingerprints = [{ hash: 'sha-256', value: WEIR.fingerprint }];
  const dtls = { identity: PEER, role: 'client', fingerprints };
  const own = simTransport({ timeline, random, host }, { address: client.address });
  const leg = openLink(own, { port: 'shared', remote: weir, dtls });

  const record = endpoint.onPacket;
  const source = Address.parse(weir.address, weir.port);
  let arriving = {};
  const inTheClear = ({ memory, start, end }) => {
    record({ ...arriving, bytes: Buffer.from(memory.bytes.subarray(start, end)) });
    return true;
  };
  leg.channel.listener = { onRtp: inTheClear, onRtcp: inTheClear, onReady() {} };
  endpoint.onPacket = (packet) => {
    arriving = packet;
    const { bytes, ecn, time } = packet;
    deliver(
      { memory: outbox.memory, start: 0, end: bytes.copy(outbox.memory.bytes), ecn, arrival: time },
      source,
    );
    flush();
  };
  client.send = (bytes, tos = 0) => {
    if (bytes.length < 12) endpoint.send(bytes, weir, tos);
    else if (bytes[1] >= 192 && bytes[1] <= 223) leg.channel.sendRtcp(bytes, tos);
    else leg.send(bytes, { tos });
    flush();
  };

  const { ufrag, password } = client.negotiation.leg.links[0].ice.local;
  const check = (count) => {
    const transactionId = Buffer.from(String(count).padStart(12));
    const fields = { username: `${ufrag}:peer`, priority: 1, iceControlling: 1n, useCandidate: true };
    endpoint.send(
      writeStun({ class: 'request', method: STUN_BINDING, transactionId, ...fields }, password),
      weir,
    );
  };
  check(-1);
  flush();
  const stopChecks = network.every(2500, check);
  client.hangUp = () => {
    stopChecks();
    client.association?.close();
    leg.set.close();
  };
  return { tunnel: leg.link.tunnel, flush };
}

/** Gives the client `association`, `open(label, options)`, and `ended`, which is why the association did. */
function carryData({ timeline, random }, client, tunnel, flush) {
  const channels = new Map();
  const meter = new Meter();
  const user = {
    ...{ timeline, random, meter, drops: new Drops(meter) },
    sendPacket(packet) {
      client.onSctp?.(packet);
      tunnel.send(packet);
      flush();
    },
    onMessage: (message) => channels.get(message.stream)?.receive(message),
    onReset: (stream) => channels.get(stream)?.wasReset(),
    onDrain() {
      for (const channel of channels.values()) channel.refill();
    },
    onEnd(cause) {
      client.ended = cause;
    },
  };
  client.association = new Association(user, { local: 5000, remote: 5000 });
  tunnel.receiver = {
    onOpen() {},
    onRecord(packet) {
      client.onSctp?.(packet);
      client.association.receive(packet);
    },
  };
  client.open = (label, { id = 2 * channels.size, ...options } = {}) => {
    channels.set(id, new SimChannel(client.association, id, label, options));
    return channels.get(id);
  };
}

/** The opening side of a data channel. Options are those of the browser's `createDataChannel`. */
class SimChannel {
  state = 'connecting';
  /** Strings and Buffers. Set `onMessage` to take them instead. */
  messages = [];
  onMessage = undefined;
  /** Received. */
  bytes = 0;
  #flood;

  constructor(association, id, label, { ordered = true, maxRetransmits, maxPacketLifeTime, protocol = '' }) {
    Object.assign(this, { association, id });
    this.delivery = { unordered: !ordered, maxRetransmits, lifetime: maxPacketLifeTime };
    const reliability = maxRetransmits !== undefined ? 1 : maxPacketLifeTime !== undefined ? 2 : 0;
    const header = Buffer.from([3, reliability | (ordered ? 0 : 0x80), 1, 0, ...Array(8).fill(0)]);
    header.writeUInt32BE(maxRetransmits ?? maxPacketLifeTime ?? 0, 4);
    header.writeUInt16BE(Buffer.byteLength(label), 8);
    header.writeUInt16BE(Buffer.byteLength(protocol), 10);
    const payload = Buffer.concat([header, Buffer.from(label + protocol)]);
    association.send({ stream: id, ppid: 50, payload }, { unordered: false });
  }

  send(message) {
    const [full, empty] = typeof message === 'string' ? [51, 56] : [53, 57];
    const [ppid, payload] = message.length > 0 ? [full, Buffer.from(message)] : [empty, Buffer.of(0)];
    const unordered = this.delivery.unordered && this.state === 'open';
    this.association.send({ stream: this.id, ppid, payload }, { ...this.delivery, unordered });
  }

  /** Sends as fast as it can: `count` messages, each starting with its number. Returns `{ sent, stop() }`. */
  flood({ size = 16_384, count = Number.POSITIVE_INFINITY } = {}) {
    const flood = { size, count, sent: 0, stop: () => Object.assign(flood, { count: 0 }) };
    this.#flood = flood;
    this.refill();
    return flood;
  }

  close() {
    this.state = 'closing';
    this.association.reset(this.id, false);
  }

  refill() {
    const flood = this.#flood;
    while (flood && flood.sent < flood.count && this.association.queue.costOn(this.id) < FLOOD_BACKLOG) {
      const message = Buffer.alloc(flood.size, flood.sent);
      message.writeUInt32BE(flood.sent++);
      this.send(message);
    }
  }

  receive({ ppid, payload }) {
    if (ppid === 50) {
      if (this.state === 'connecting' && payload.equals(Buffer.of(2))) this.state = 'open';
      return;
    }
    const bytes = ppid >= 56 ? Buffer.alloc(0) : payload;
    const message = ppid === 51 || ppid === 56 ? bytes.toString() : bytes;
    this.bytes += bytes.length;
    if (this.onMessage) this.onMessage(message);
    else this.messages.push(message);
  }

  wasReset() {
    this.#flood?.stop();
    if (this.state !== 'closing') this.association.reset(this.id, true);
    this.state = 'closed';
  }
}
