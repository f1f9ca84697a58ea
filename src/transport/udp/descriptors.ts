// The layout of the packet memory and of the records that describe packets. src/native/descriptors.h mirrors
// it.

/**
 * The most datagrams in one received batch. Each has a slot of `MAX_DATAGRAM` bytes, from the start of the
 * memory.
 */
export const RECEIVE_SLOTS = 128;

/** Bytes kept free after each outgoing packet, for the SRTCP index, the tag and the trailer. */
export const TRAILER_ROOM = 32;

/**
 * The bits of a socket id that identify the socket. On a socket that is bound to a wildcard, the bits above
 * are a source tag: they say which of the host's addresses a datagram came to or is to leave from. In an
 * outgoing descriptor, a negative id is the number of a TCP connection, negated.
 */
export const SOCKET_MASK = 0xf_ffff;

/** Set above the TOS byte of an outgoing video packet, which a TCP connection drops first. */
export const VIDEO = 0x100;

/** The words of a received datagram's descriptor. The nth datagram lies in the nth receive slot. */
export const Incoming = {
  SOCKET: 0,
  /** The datagram's real length, which may be more than the slot holds. */
  LENGTH: 1,
  ECN: 2,
  /** Microseconds from its arrival to the reading of the clock. */
  AGE: 3,
  /** Five words, for `Address.read`. */
  ADDRESS: 4,
  WORDS: 9,
} as const;

/** The words of an outgoing packet's descriptor. */
export const Outgoing = {
  SOCKET: 0,
  TOS: 1,
  /** Five words, for `Address.read`. */
  ADDRESS: 2,
  OFFSET: 7,
  /** Includes the body. Assembly sets it to zero for a packet that is not to be sent after all. */
  LENGTH: 8,
  /** The SRTP context, or -1 for a packet that leaves in the clear. */
  CONTEXT: 9,
  /** The upper 32 bits of the 48-bit packet index; for RTP, the rollover counter. */
  INDEX_HIGH: 10,
  INDEX_LOW: 11,
  /** A byte to append after the SRTP tag, or -1. */
  TRAILER: 12,
  /**
   * The packet's last `BODY_LENGTH` bytes are still at `BODY_OFFSET`, in the datagram that they arrived in.
   */
  BODY_OFFSET: 13,
  BODY_LENGTH: 14,
  WORDS: 15,
} as const;
