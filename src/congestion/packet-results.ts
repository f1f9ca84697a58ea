/** The flags of a packet's result. `MARKED` means that the path marked it CE. */
export const LOST = 1;
export const MARKED = 2;
/** The message that covered the packet was itself lost, so nothing is known of it. */
export const UNREPORTED = 4;

/**
 * What one feedback message says of the packets that it covers, in the order sent. It is reused for every
 * message.
 */
export class PacketResults {
  count = 0;
  /** How many of them have each flag. */
  lost = 0;
  marked = 0;
  unreported = 0;
  /** In ms, on Weir's clock. */
  readonly sent: Float64Array;
  /** In ms, on the receiver's clock; NaN if the packet is lost or the receiver gave no time. */
  readonly arrivals: Float64Array;
  /** With IP and UDP headers. */
  readonly bytes: Uint16Array;
  readonly flags: Uint8Array;

  constructor(capacity: number) {
    this.sent = new Float64Array(capacity);
    this.arrivals = new Float64Array(capacity);
    this.bytes = new Uint16Array(capacity);
    this.flags = new Uint8Array(capacity);
  }

  clear(): void {
    this.count = this.lost = this.marked = this.unreported = 0;
  }
}
