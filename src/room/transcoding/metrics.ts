import { dropReasons } from '../../base/drops.ts';
import { counter, gauge } from '../../base/meter.ts';

export const DROP = dropReasons(
  'playout-early',
  'playout-late',
  'playout-duplicate',
  'undecodable',
  'dtmf-rate-limit',
);

export const FRAMES = counter('weir_audio_frames_total', 'Frames of 20 ms that were mixed or transcoded.');
export const LATE_FRAMES = counter(
  'weir_audio_late_frames_total',
  'Frames that were begun only once the next was due, or left out.',
);
export const DECODED = counter('weir_audio_decoded_packets_total', 'Audio packets that were decoded.');
export const CONCEALED = counter(
  'weir_audio_concealed_seconds_total',
  'Sound made up for lost, late and undecodable packets.',
);
export const ENCODERS = gauge('weir_audio_encoders', 'Audio encoders, shared or not.');
export const DIGITS = counter('weir_dtmf_digits_total', 'DTMF digits received, and sent by the API.', {
  direction: ['in', 'out'],
});
