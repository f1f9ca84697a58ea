/**
 * The source of a worker that encrypts or decrypts encoded video frames with AES-GCM, as an end-to-end encrypted
 * call does. H.264 keeps its parameter sets and the start of its first slice in the clear, which the packetiser
 * needs, and AV1 the type and size of each OBU. Every byte of another codec is encrypted.
 */
export const FRAME_CIPHER = `(${frameCipher})()`;

function frameCipher() {
  const key = crypto.subtle.importKey('raw', new Uint8Array(16).fill(7), 'AES-GCM', false, [
    'encrypt',
    'decrypt',
  ]);
  const IV = 12;
  const isSliceAt = (bytes, at) =>
    bytes[at] === 0 && bytes[at + 1] === 0 && bytes[at + 2] === 1 && [1, 5].includes(bytes[at + 3] & 31);

  /** Cipher text must hold no start code, so each zero is followed by a byte that is not. */
  const stuff = (bytes) => [...bytes].flatMap((byte) => (byte === 0 ? [0, 0xff] : [byte]));
  const unstuff = (bytes) => bytes.filter((_, at) => bytes[at - 1] !== 0);

  async function seal(bytes) {
    const iv = crypto.getRandomValues(new Uint8Array(IV));
    return [...iv, ...new Uint8Array(await crypto.subtle.encrypt({ name: 'AES-GCM', iv }, await key, bytes))];
  }
  async function open(bytes) {
    const cipher = { name: 'AES-GCM', iv: bytes.subarray(0, IV) };
    return new Uint8Array(await crypto.subtle.decrypt(cipher, await key, bytes.subarray(IV)));
  }

  /** Changes the payload of each OBU, all of which state their size. */
  async function mapObus(bytes, change) {
    const out = [];
    for (let at = 0; at < bytes.length; ) {
      const headerEnd = at + (bytes[at] & 4 ? 2 : 1);
      out.push(...bytes.subarray(at, headerEnd));
      let size = 0;
      at = headerEnd;
      do size += (bytes[at] & 127) << (7 * (at - headerEnd));
      while (bytes[at++] & 128);
      const payload = size > 0 ? await change(bytes.subarray(at, at + size)) : [];
      at += size;
      for (size = payload.length; size > 127; size >>= 7) out.push(128 | (size & 127));
      out.push(size, ...payload);
    }
    return out;
  }

  self.onrtctransform = ({ transformer: { readable, writable, options } }) => {
    async function change(bytes, mimeType) {
      if (mimeType === 'video/AV1') return mapObus(bytes, options.isSender ? seal : open);
      if (mimeType !== 'video/H264') return options.isSender ? seal(bytes) : open(bytes);
      const clear = bytes.findIndex((_, at) => isSliceAt(bytes, at)) + 8;
      const rest = bytes.subarray(clear);
      const body = options.isSender ? stuff(await seal(rest)) : await open(unstuff(rest));
      return [...bytes.subarray(0, clear), ...body];
    }
    async function transform(frame, out) {
      frame.data = new Uint8Array(
        await change(new Uint8Array(frame.data), frame.getMetadata().mimeType),
      ).buffer;
      out.enqueue(frame);
    }
    readable.pipeThrough(new TransformStream({ transform })).pipeTo(writable);
  };
}
