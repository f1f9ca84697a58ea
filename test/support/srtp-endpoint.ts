import { createCipheriv, createHmac, randomBytes } from 'node:crypto';

const TAG = 10;

function sessionKeys(master: Buffer, firstLabel: number) {
  const derive = (label: number, length: number) => {
    const iv = Buffer.concat([master.subarray(16), Buffer.alloc(2)]);
    iv[7] ^= firstLabel + label;
    return createCipheriv('aes-128-ctr', master.subarray(0, 16), iv).update(Buffer.alloc(length));
  };
  const [key, auth, salt] = [derive(0, 16), derive(1, 20), derive(2, 14)];
  return {
    crypt(ssrc: number, index: number, bytes: Buffer) {
      const iv = Buffer.alloc(16);
      iv.writeUInt32BE(ssrc, 4);
      iv.writeUIntBE(index, 8, 6);
      for (let at = 0; at < 14; at++) iv[at] ^= salt[at];
      return createCipheriv('aes-128-ctr', key, iv).update(bytes);
    },
    tag(bytes: Buffer, index?: number) {
      const rollover = Buffer.alloc(index === undefined ? 0 : 4);
      if (index !== undefined) rollover.writeUInt32BE(Math.floor(index / 65536));
      return createHmac('sha1', auth).update(bytes).update(rollover).digest().subarray(0, TAG);
    },
  };
}

/** RFC 3711 appendix A. */
function estimate(sequence: number, highest: number | undefined) {
  if (highest === undefined) return sequence;
  const [rollover, last] = [Math.floor(highest / 65536), highest % 65536];
  const step = last < 32768 ? (sequence - last > 32768 ? -1 : 0) : last - 32768 > sequence ? 1 : 0;
  return (rollover + step) * 65536 + sequence;
}

/**
 * AES_CM_128_HMAC_SHA1_80 straight from RFC 3711, sharing no code with the product. It makes one guess at
 * the rollover counter, as libsrtp does, and lists in `faults` every forged packet and every repeated index.
 */
export class SrtpEndpoint {
  key = randomBytes(30);
  crypto = `crypto:1 AES_CM_128_HMAC_SHA1_80 inline:${this.key.toString('base64')}`;
  rtp = [];
  rtcpIndices = [];
  faults = [];
  #sending = sessionKeys(this.key, 0);
  #reporting = sessionKeys(this.key, 3);
  #reportIndex = 0;
  #rtpKeys;
  #rtcpKeys;
  #highest = new Map();
  #seen = new Set();

  /** Takes Weir's key, in base64. */
  trust(key: string) {
    const master = Buffer.from(key, 'base64');
    [this.#rtpKeys, this.#rtcpKeys] = [sessionKeys(master, 0), sessionKeys(master, 3)];
  }

  /** For a packet with a bare header. */
  seal(packet: Buffer, index: number) {
    const body = this.#sending.crypt(packet.readUInt32BE(8), index, packet.subarray(12));
    const sealed = Buffer.concat([packet.subarray(0, 12), body]);
    return Buffer.concat([sealed, this.#sending.tag(sealed, index)]);
  }

  sealRtcp(packet: Buffer) {
    const index = ++this.#reportIndex;
    const body = this.#reporting.crypt(packet.readUInt32BE(4), index, packet.subarray(8));
    const sealed = Buffer.concat([packet.subarray(0, 8), body, Buffer.alloc(4)]);
    sealed.writeUInt32BE(0x8000_0000 + index, sealed.length - 4);
    return Buffer.concat([sealed, this.#reporting.tag(sealed)]);
  }

  /** Returns the packet in the clear, unless it is refused. */
  receive(datagram: Buffer) {
    const [bytes, tag] = [datagram.subarray(0, -TAG), datagram.subarray(-TAG)];
    if (bytes[1] >= 192 && bytes[1] <= 223) {
      const index = bytes.readUInt32BE(bytes.length - 4) & 0x7fffffff;
      if (!this.#accepts(`SRTCP ${index}`, tag.equals(this.#rtcpKeys.tag(bytes)))) return undefined;
      this.rtcpIndices.push(index);
      const body = this.#rtcpKeys.crypt(bytes.readUInt32BE(4), index, bytes.subarray(8, -4));
      return Buffer.concat([bytes.subarray(0, 8), body]);
    }
    const ssrc = bytes.readUInt32BE(8);
    const index = estimate(bytes.readUInt16BE(2), this.#highest.get(ssrc));
    const authentic = index >= 0 && tag.equals(this.#rtpKeys.tag(bytes, index));
    if (!this.#accepts(`SRTP ${ssrc} ${index}`, authentic)) return undefined;
    this.#highest.set(ssrc, Math.max(index, this.#highest.get(ssrc) ?? 0));
    const payload = this.#rtpKeys.crypt(ssrc, index, bytes.subarray(12 + 4 * (bytes[0] & 15)));
    this.rtp.push({ ssrc, index, timestamp: bytes.readUInt32BE(4), payload });
    return Buffer.concat([bytes.subarray(0, bytes.length - payload.length), payload]);
  }

  #accepts(name: string, authentic: boolean) {
    if (!authentic || this.#seen.has(name)) {
      this.faults.push(`${name} ${authentic ? 'is repeated' : 'does not authenticate'}`);
      return false;
    }
    this.#seen.add(name);
    return true;
  }
}
