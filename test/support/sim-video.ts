import { line } from './sim-room.ts';

export const RID = 'extmap:2 urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id';
export const REPAIRED_RID = 'extmap:3 urn:ietf:params:rtp-hdrext:sdes:repaired-rtp-stream-id';

/** A VP8 m-line with NACK, PLI and RTX. */
export const vp8Rtx = (...more) =>
  line(
    'video PORT RTP/AVPF 96 97',
    'rtcp-mux',
    'rtpmap:96 VP8/90000',
    'rtpmap:97 rtx/90000',
    'fmtp:97 apt=96',
    'rtcp-fb:96 nack',
    'rtcp-fb:96 nack pli',
    ...more,
  );

/** The attributes of a sender of the given RIDs. */
export const simulcast = (...rids) => [
  RID,
  REPAIRED_RID,
  ...rids.map((rid) => `rid:${rid} send`),
  `simulcast:send ${rids.join(';')}`,
];

/** A VP8 payload with every descriptor field. `width` and `frame` are repeated after the header, to be recognised by. */
export function vp8Payload({ start, key, pictureId, baseIndex, keyIndex, temporal, sync, width, frame }) {
  const payload = Buffer.alloc(40);
  payload.set([start ? 0x90 : 0x80, 0xf0, 0x80 | ((pictureId >> 8) & 0x7f), pictureId, baseIndex]);
  payload.set([(temporal << 6) | (sync ? 0x20 : 0) | (keyIndex & 0x1f), key ? 0 : 1], 5);
  if (key) payload.set([0x9d, 0x01, 0x2a, width, width >> 8, width, width >> 8], 9);
  payload.writeUInt16BE(width, 20);
  payload.writeUInt32BE(frame, 22);
  return payload;
}

/** Reads what `vp8Payload` wrote, with the packet's own fields. */
export function readVp8({ payload, ...packet }) {
  return {
    ...packet,
    start: (payload[0] & 0x10) !== 0,
    key: (payload[0] & 0x10) !== 0 && payload[6] === 0,
    pictureId: payload.readUInt16BE(2) & 0x7fff,
    baseIndex: payload[4],
    keyIndex: payload[5] & 0x1f,
    temporal: payload[5] >> 6,
    width: payload.readUInt16BE(20),
    frame: payload.readUInt32BE(22),
  };
}

/**
 * One VP8 encoding at 25 frames a second, two packets each, in three temporal layers. It answers PLI and NACK
 * (by RTX, given `rtxSsrc`). Its fields may be changed on the way: `active`, `deaf`, and `padding` for padding alone.
 */
export function camera(client, fields = {}) {
  const { ssrc = 1 } = fields;
  const self = {
    ...{
      ssrc,
      width: 640,
      sequence: (ssrc * 20_011) & 0xffff,
      timestamp: (ssrc * 1e9) >>> 0,
      rtxSequence: 0,
    },
    ...{ pictureId: ssrc * 9001, baseIndex: ssrc * 77, keyIndex: ssrc * 5, frame: 0, phase: 0 },
    ...{ active: true, needsKey: true, keyFrames: 0, sent: new Map(), ...fields },
  };
  const send = (packet) => {
    const extensions = self.rid ? { 2: Buffer.from(self.rid) } : {};
    const complete = { ...packet, ssrc: self.ssrc, timestamp: self.timestamp, sequence: self.sequence };
    self.sent.set(self.sequence, complete);
    self.sequence = (self.sequence + 1) & 0xffff;
    client.sendRtp({ payloadType: 96, extensions, ...complete });
  };
  self.pad = () => send({ padding: 200 });
  self.stop = client.room.network.every(40, () => {
    self.timestamp = (self.timestamp + 3600) >>> 0;
    self.frame++;
    if (!self.active || self.padding) {
      self.needsKey = true;
      if (self.padding) self.pad();
      return;
    }
    const key = self.needsKey;
    self.needsKey = false;
    self.phase = key ? 0 : self.phase + 1;
    const temporal = [0, 2, 1, 2][self.phase % 4];
    self.pictureId++;
    if (temporal === 0) self.baseIndex++;
    if (key) self.keyIndex++;
    if (key) self.keyFrames++;
    for (const start of [true, false]) {
      const payload = vp8Payload({ ...self, start, key: key && start, temporal, sync: self.phase % 8 < 3 });
      send({ payload, marker: !start });
    }
  });
  const resend = (packet) => {
    if (!self.rtxSsrc) return client.sendRtp({ payloadType: 96, ...packet });
    const original = Buffer.from([packet.sequence >> 8, packet.sequence & 0xff]);
    client.sendRtp({
      ...packet,
      ssrc: self.rtxSsrc,
      payloadType: 97,
      sequence: self.rtxSequence++,
      extensions: self.rid ? { 3: Buffer.from(self.rid) } : {},
      payload: Buffer.concat([original, packet.payload ?? Buffer.alloc(0)]),
    });
  };
  const before = client.onRtcp;
  client.onRtcp = (datagram) => {
    before?.(datagram);
    for (const packet of datagram.packets) {
      if (packet.media !== self.ssrc || self.deaf) continue;
      if (packet.type === 'pli') self.needsKey = true;
      if (packet.type === 'nack') for (const sequence of packet.sequences) resend(self.sent.get(sequence));
    }
  };
  return self;
}

/** The distinct steps from each value to the next, modulo 2^bits, in ascending order. */
export function steps(values, bits = 16) {
  const all = values.slice(1).map((value, index) => (value - values[index] + 2 ** bits) % 2 ** bits);
  return [...new Set(all)].sort((a, b) => a - b);
}

/** The values, without immediate repetitions. */
export const runs = (values) => values.filter((value, index) => value !== values[index - 1]);

/** Makes the client's m-lines slots, as a WebRTC negotiation would, so that the test can read what they carry. */
export function asSlots(client) {
  const { leg } = client.negotiation;
  const sections = leg.sections.map((section, index) => ({
    ...section,
    single: true,
    localSource: { ssrc: 100 + index, rtxSsrc: 200 + index },
  }));
  client.apply({ ...client.negotiation, leg: { ...leg, sections } });
  return client;
}
