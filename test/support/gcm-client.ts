import { createCipheriv, createDecipheriv } from 'node:crypto';
import { deriveKeys, SUITES } from '../../src/transport/srtp/suites.ts';

const SUITE = SUITES.AEAD_AES_128_GCM;
const TAG = 16;
const NONE = Buffer.alloc(0);

export const gcmKey = (fill: number) => Buffer.alloc(28, fill);
export const gcmCrypto = (key: Buffer) => `crypto:1 AEAD_AES_128_GCM inline:${key.toString('base64')}`;

/** One direction of RTP or RTCP (RFC 7714). */
function keyed(master: Buffer, isRtcp: boolean) {
  const { cipher: key, salt } = deriveKeys(SUITE, master, isRtcp);
  const nonce = (head: Buffer, index: number) => {
    const iv = Buffer.alloc(12);
    iv.writeUInt32BE(head.readUInt32BE(isRtcp ? 4 : 8), 2);
    iv.writeUIntBE(index, 6, 6);
    return iv.map((byte, at) => byte ^ salt[at]);
  };
  return {
    seal(head: Buffer, body: Buffer, index: number, tail = NONE) {
      const cipher = createCipheriv('aes-128-gcm', key, nonce(head, index)).setAAD(
        Buffer.concat([head, tail]),
      );
      return Buffer.concat([head, cipher.update(body), cipher.final(), cipher.getAuthTag(), tail]);
    },
    open(head: Buffer, body: Buffer, index: number, tail = NONE) {
      const cipher = createDecipheriv('aes-128-gcm', key, nonce(head, index));
      cipher.setAAD(Buffer.concat([head, tail])).setAuthTag(body.subarray(-TAG));
      try {
        return Buffer.concat([head, cipher.update(body.subarray(0, -TAG)), cipher.final()]);
      } catch {
        return undefined;
      }
    },
  };
}

const isRtcp = (bytes: Buffer) => bytes[1] >= 192 && bytes[1] <= 223;

function headerLength(bytes: Buffer) {
  const fixed = 12 + 4 * (bytes[0] & 15);
  return bytes[0] & 0x10 && fixed + 4 <= bytes.length ? fixed + 4 + 4 * bytes.readUInt16BE(fixed + 2) : fixed;
}

/**
 * Puts SRTP between a `SimRoom` client that offered `gcmCrypto(key)` and the network. It throws if Weir
 * sends a packet that does not authenticate, or two different ones under one index.
 */
export function secure(client, key: Buffer) {
  const sealing = { rtp: keyed(key, false), rtcp: keyed(key, true) };
  const [send, deliver] = [client.send.bind(client), client.endpoint.onPacket];
  const highestSent = new Map();
  let rtcpIndex = 0;
  client.send = (bytes, ecn) => {
    if (bytes.length < 12) return send(bytes, ecn);
    if (isRtcp(bytes)) {
      const tail = Buffer.alloc(4);
      tail.writeUInt32BE(2 ** 31 + ++rtcpIndex);
      return send(sealing.rtcp.seal(bytes.subarray(0, 8), bytes.subarray(8), rtcpIndex, tail), ecn);
    }
    const [ssrc, sequence, at] = [bytes.readUInt32BE(8), bytes.readUInt16BE(2), headerLength(bytes)];
    const highest = highestSent.get(ssrc) ?? sequence;
    const index = Math.max(0, highest + (((sequence - highest) << 16) >> 16));
    highestSent.set(ssrc, Math.max(highest, index));
    send(sealing.rtp.seal(bytes.subarray(0, at), bytes.subarray(at), index), ecn);
  };

  const byKey = new Map();
  /** Weir's keys, the latest first: a packet may have left before a renegotiation. */
  function weirKeys() {
    const master = Buffer.from(client.negotiation.leg.links[0].channels[0].sdes.localKey, 'base64');
    const name = master.toString('hex');
    if (!byKey.has(name))
      byKey.set(name, {
        rtp: keyed(master, false),
        rtcp: keyed(master, true),
        seen: new Map(),
        wraps: new Map(),
      });
    return [...byKey.values()].reverse();
  }
  weirKeys();
  client.forgetIndices = () => {
    for (const { seen } of byKey.values()) seen.clear();
  };
  client.endpoint.onPacket = (packet) => {
    for (const keys of weirKeys()) {
      const opened = open(keys, packet.bytes);
      if (!opened) continue;
      const tag = packet.bytes.toString('hex', packet.bytes.length - TAG);
      if ((keys.seen.get(opened.name) ?? tag) !== tag) throw new Error(`Weir reused ${opened.name}`);
      keys.seen.set(opened.name, tag);
      return deliver({ ...packet, bytes: opened.bytes });
    }
    throw new Error(`Weir sent what does not authenticate: ${packet.bytes.toString('hex')}`);
  };
  return client;
}

function open(keys, sealed: Buffer) {
  if (isRtcp(sealed)) {
    const index = sealed.readUInt32BE(sealed.length - 4) & 0x7fffffff;
    const bytes = keys.rtcp.open(sealed.subarray(0, 8), sealed.subarray(8, -4), index, sealed.subarray(-4));
    return bytes && { bytes, name: `SRTCP index ${index}` };
  }
  const at = headerLength(sealed);
  const last = keys.wraps.get(sealed.readUInt32BE(8)) ?? 0;
  for (const wraps of last > 0 ? [last, last + 1, last - 1] : [0, 1]) {
    const index = 65_536 * wraps + sealed.readUInt16BE(2);
    const bytes = keys.rtp.open(sealed.subarray(0, at), sealed.subarray(at), index);
    if (!bytes) continue;
    if (wraps > last) keys.wraps.set(sealed.readUInt32BE(8), wraps);
    return { bytes, name: `SRTP index ${index} of SSRC ${sealed.readUInt32BE(8)}` };
  }
  return undefined;
}
