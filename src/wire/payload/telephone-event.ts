// A telephone-event report (RFC 4733 §2.3): an event code, a byte of flags and volume, and a 16-bit duration.

export const EVENT_BYTES = 4;
/** The flag that marks an event's final reports. */
export const END_OF_EVENT = 0x80;
/** The longest duration in a report, in ticks. A longer event continues in a new segment (§2.5.1.3). */
export const LONGEST_SEGMENT = 0xffff;
