import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { LegState } from '../../leg/state.ts';

/**
 * A stream's SSRC on the trunks of a cascade, without the first bit, which gives the direction. It consists
 * of a subsession id, and a byte each for the relay, the leg and the stream
 * (draft-ejzak-avtcore-rtp-subsessions §2.2).
 */
export type FlowId = number;

export const SUBSESSION = { control: 0, audio: 1, video: 2 } as const;
export const PRIMARY = 0;
export const DOWNSTREAM = 1 << 31;

export function prefixOf(subsession: number, relay: number): FlowId {
  return (subsession << 24) | (relay << 16);
}

/**
 * Allocates the flow ids of one relay. It reuses the lowest free ids, because SRTP keeps state for each one
 * ever used.
 */
export class FlowIds {
  private readonly endpoints = new Map<LegState, number>();
  private readonly used = new Set<FlowId>();

  constructor(private readonly relay: number) {}

  /**
   * Returns a free id, or undefined if there is none. Legs beyond the 256th share their byte with another
   * leg.
   */
  take({ session: { leg }, kind }: ReceiveStream): FlowId | undefined {
    const endpoint = this.endpoints.get(leg) ?? this.freeEndpoint();
    this.endpoints.set(leg, endpoint);
    for (let step = 0; step < 0x10000; step++) {
      const id = prefixOf(SUBSESSION[kind], this.relay) | (((endpoint << 8) + step) & 0xffff);
      if (this.used.has(id)) continue;
      this.used.add(id);
      return id;
    }
    return undefined;
  }

  release(id: FlowId): void {
    this.used.delete(id);
  }

  forget(leg: LegState): void {
    this.endpoints.delete(leg);
  }

  private freeEndpoint(): number {
    const taken = new Set(this.endpoints.values());
    let endpoint = 0;
    while (taken.has(endpoint)) endpoint++;
    return endpoint;
  }
}
