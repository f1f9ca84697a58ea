import { readVp8, vp8Payload } from '../../support/sim-video.ts';

/** Endpoints send one packet per tick. */
export const TICK = 40;
const FIRST_WIDTH = 100;

/** G.711 in either law. Each packet is a loud constant, which names the sender. */
export class Microphone {
  payloadTypes = [0, 8];
  step = 8 * TICK;
  attributes = [];

  constructor(number) {
    this.number = number;
  }

  next() {
    return { payload: Buffer.alloc(this.step, 0x20 + this.number) };
  }

  static sourceOf({ payload }) {
    return payload[0] - 0x20;
  }
}

/** VP8 under either of two payload types, with key frames only on request. Its width names the sender. */
export class Camera {
  payloadTypes = [96, 98];
  step = 90 * TICK;
  attributes = ['rtpmap:96 VP8/90000', 'rtpmap:98 VP8/90000', 'rtcp-fb:* nack pli'];
  needsKey = true;
  #frame = 0;

  constructor(number) {
    this.number = number;
  }

  next() {
    const [key, frame] = [this.needsKey, ++this.#frame];
    this.needsKey = false;
    const indices = { pictureId: frame, baseIndex: frame, keyIndex: 0, temporal: 0 };
    return {
      marker: true,
      payload: vp8Payload({ ...indices, start: true, key, frame, width: FIRST_WIDTH + this.number }),
    };
  }

  static sourceOf({ payload }) {
    return readVp8({ payload }).width - FIRST_WIDTH;
  }
}

/** Follows one received VP8 stream. A frame decodes if it is a key frame, or follows one that did. */
export class Decoder {
  #last;

  decodes({ payload }) {
    const { key, frame, width } = readVp8({ payload });
    const decodes = key || (this.#last?.width === width && this.#last.frame + 1 === frame);
    this.#last = decodes ? { width, frame } : undefined;
    return decodes;
  }
}
