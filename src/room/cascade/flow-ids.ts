import type { Leg } from '../../leg/leg.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';

/**
 * A stream's SSRC on the links of a cascade, less its first bit, which is the direction. The rest is a
 * subsession id, and a byte each for the relay, the leg and the stream (draft-ejzak-avtcore-rtp-subsessions §2.2).
 */
export type FlowId = number;

export const SUBSESSION = { control: 0, audio: 1, video: 2 } as const;
export const PRIMARY = 0;
export const DOWNSTREAM = 1 << 31;

export function prefixOf(subsession: number, relay: number): FlowId {
  return (subsession << 24) | (relay << 16);
}

/** One relay's share of the SSRC space. The lowest free numbers are taken, as SRTP remembers each one. */
export class FlowIds {
  private readonly endpoints = new Map<Leg, number>();
  private readonly used = new Set<FlowId>();

  constructor(private readonly relay: number) {}

  /** Legs beyond the 256th share an endpoint's prefix. */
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

  forget(leg: Leg): void {
    this.endpoints.delete(leg);
  }

  private freeEndpoint(): number {
    const taken = new Set(this.endpoints.values());
    let endpoint = 0;
    while (taken.has(endpoint)) endpoint++;
    return endpoint;
  }
}
