export const CLOSE_REASONS = [
  'closed',
  'slow-reader',
  'message-too-large',
  'protocol-error',
  'ended',
] as const;
export const REFUSALS = ['too-many-channels', 'label-too-long', 'protocol-error'] as const;

export type CloseReason = (typeof CLOSE_REASONS)[number];
export type ChannelRefusal = (typeof REFUSALS)[number];
