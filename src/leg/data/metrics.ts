import { dropReasons } from '../../base/drops.ts';
import { counter, gauge } from '../../base/meter.ts';
import { CLOSE_REASONS, REFUSALS } from './reasons.ts';

const direction = ['in', 'out'];

export const CHANNELS = gauge('weir_data_channels', 'Open data channels.');
export const MESSAGES = counter('weir_data_messages_total', 'Data channel messages.', { direction });
export const BYTES = counter('weir_data_bytes_total', 'Bytes of data channel messages.', { direction });
export const CLOSED = counter('weir_data_channels_closed_total', 'Data channels that closed, by reason.', {
  reason: CLOSE_REASONS,
});
export const REFUSED = counter(
  'weir_data_channels_refused_total',
  'Data channels that Weir would not open.',
  {
    reason: REFUSALS,
  },
);

export const DROP = dropReasons('data-no-channel', 'data-too-large', 'data-reader-behind');
