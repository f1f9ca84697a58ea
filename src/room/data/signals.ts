import type { DataMessage } from '../../leg/data/channel.ts';

/** What two relays tell each other about the data channels with one label. */
export type LabelSignal = { label: string } & (
  | { type: 'subscribe' | 'unsubscribe' }
  | MessageSignal
  /**
   * Messages of this cost have been taken, which opens the window by as much. Those numbered up to `settled`
   * have reached every relay, and need not be kept.
   */
  | { type: 'credit'; cost: number; settled: number }
  /** Readers on this side are waiting for a slow reader on the other. */
  | { type: 'hurry' }
);

export interface MessageSignal {
  type: 'message';
  /** Counts the messages on this trunk. The next two fields are those of its `Envelope`. */
  number: number;
  origin: number;
  sequence: number;
  /** Its payload is in base64. */
  message: Omit<DataMessage, 'payload'> & { payload: string };
}

export type DataSignal =
  | LabelSignal
  /** Ends a new trunk's first subscriptions: no other label is open on this side, or beyond it. */
  | { type: 'synced' };
