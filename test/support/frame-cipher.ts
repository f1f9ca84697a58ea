/**
 * The source of a worker that encrypts or decrypts encoded video frames with AES-GCM, as an end-to-end encrypted
 * call does. H.264 keeps its parameter sets and the start of its first slice in the clear, which the packetiser
 * needs. Every byte of another codec is encrypted.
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

  self.onrtctransform = ({ transformer: { readable, writable, options } }) => {
    async function transform(frame, out) {
      const bytes = new Uint8Array(frame.data);
      const isH264 = frame.getMetadata().mimeType === 'video/H264';
      const clear = isH264 ? bytes.findIndex((_, at) => isSliceAt(bytes, at)) + 8 : 0;
      const rest = bytes.subarray(clear);
      const body = options.isSender
        ? await seal(rest).then((sealed) => (isH264 ? stuff(sealed) : sealed))
        : await open(isH264 ? unstuff(rest) : rest);
      frame.data = new Uint8Array([...bytes.subarray(0, clear), ...body]).buffer;
      out.enqueue(frame);
    }
    readable.pipeThrough(new TransformStream({ transform })).pipeTo(writable);
  };
}
