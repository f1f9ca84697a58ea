import { isUtf8 } from 'node:buffer';
import type { Delivery } from '../../transport/sctp/send-queue.ts';

/** Payload protocol identifiers (RFC 8831 §8). An empty message carries one byte that means nothing. */
export const PPID = { dcep: 50, text: 51, binary: 53, emptyText: 56, emptyBinary: 57 } as const;

export const ACK = Buffer.of(2);
const OPEN = 3;
const OPEN_HEADER = 12;
const UNORDERED = 0x80;
const RELIABILITY = { reliable: 0, retransmits: 1, lifetime: 2 } as const;

export interface Open {
  label: string;
  protocol: string;
  delivery: Delivery;
}

/** Reads DATA_CHANNEL_OPEN (RFC 8832 §5.1). Returns undefined if the message is not a valid one. */
export function readOpen(message: Buffer): Open | undefined {
  if (message.length < OPEN_HEADER || message[0] !== OPEN) return undefined;
  const type = message.readUInt8(1);
  const reliability = type & ~UNORDERED;
  const limit = message.readUInt32BE(4);
  const labelEnd = OPEN_HEADER + message.readUInt16BE(8);
  const end = labelEnd + message.readUInt16BE(10);
  const [label, protocol] = [message.subarray(OPEN_HEADER, labelEnd), message.subarray(labelEnd, end)];
  if (end > message.length || reliability > RELIABILITY.lifetime || !isUtf8(label) || !isUtf8(protocol)) {
    return undefined;
  }
  return {
    label: label.toString(),
    protocol: protocol.toString(),
    delivery: {
      unordered: (type & UNORDERED) !== 0,
      maxRetransmits: reliability === RELIABILITY.retransmits ? limit : undefined,
      lifetime: reliability === RELIABILITY.lifetime ? limit : undefined,
    },
  };
}
