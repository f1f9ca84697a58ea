import { DEFAULT_BITRATE } from '../../../audio/codecs/opus.ts';
import { OPUS_CLOCK_RATE } from '../../../audio/codecs/opus-framing.ts';
import { FRAME } from '../../../audio/pcm.ts';
import type { MixListener } from '../../mode.ts';
import type { Target } from '../../transcoding/target.ts';
import type { EncoderGroup, MixSink } from './encoder-group.ts';

/** How the mix is encoded for a listener inside Weir, such as a recording. */
export const TAP_TARGET: Target = {
  key: 'tap',
  format: {
    payloadType: 0,
    codec: 'opus',
    clockRate: OPUS_CLOCK_RATE,
    channels: 2,
    parameters: {},
    feedback: [],
  },
  events: undefined,
  ptime: FRAME,
  bitrate: DEFAULT_BITRATE,
  dtx: false,
  fec: false,
};

/** Makes a listener inside Weir a member of an encoder group. */
export function mixTap(listener: MixListener, group: EncoderGroup): MixSink {
  return {
    loss: 0,
    hears: listener.hears,
    beginFrame: () => {},
    send(packet) {
      const { timestamp } = packet;
      packet.timestamp = (timestamp + group.skipped) >>> 0;
      listener.onPacket(packet, TAP_TARGET.format);
      packet.timestamp = timestamp;
    },
  };
}
