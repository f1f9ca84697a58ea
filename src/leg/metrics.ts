import { dropReasons } from '../base/drops.ts';
import { counter, gauge, histogram, type Meter, type Series } from '../base/meter.ts';
import type { Ecn } from '../wire/datagram.ts';
import type { MediaKind } from './description.ts';

export const DROP = dropReasons(
  'malformed-rtp',
  'malformed-rtcp',
  'unknown-payload-type',
  'not-receiving',
  'outside-prefix',
  'too-many-ssrcs',
  'loop',
);

const direction = ['in', 'out'];
const kind = ['audio', 'video'];
const traffic = { direction, kind: [...kind, 'rtcp'] };
/** The ECN marks, in the order of their codepoints. */
const MARKS = ['not-ect', 'ect1', 'ect0', 'ce'];

const PACKETS = counter('weir_packets_total', 'RTP and RTCP packets.', traffic);
const BYTES = counter('weir_bytes_total', 'RTP and RTCP bytes, without IP, UDP and SRTP overhead.', traffic);
const ECN = counter('weir_ecn_packets_total', 'RTP packets by ECN mark.', { direction, mark: MARKS });

export const STREAMS = gauge('weir_streams', 'SSRCs that are sending to Weir.', { kind });
export const ROUTES = gauge('weir_routes', 'SSRCs that Weir is sending.', { kind });
export const COLLISIONS = counter('weir_ssrc_collisions_total', 'SSRCs that two sources chose.');
export const LOST = counter(
  'weir_lost_packets_total',
  'RTP packets lost on the way in, or on the way out as receivers report.',
  { direction, kind },
);
export const JITTER = histogram(
  'weir_jitter_seconds',
  'Interarrival jitter, sampled per stream on the way in and per report on the way out.',
  [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25],
  { direction, kind },
);
export const ROUND_TRIP = histogram(
  'weir_round_trip_seconds',
  'Round trips between Weir and endpoints, measured by RTCP.',
  [0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6],
);

const shared = new WeakMap<Series, Traffic>();

/** The series that every packet of one kind and direction adds to. */
export class Traffic {
  private readonly packets: Series;
  private readonly bytes: Series;
  private readonly marks: Series[];

  private constructor(meter: Meter, way: 'in' | 'out', what: MediaKind | 'rtcp') {
    this.packets = meter.series(PACKETS, way, what);
    this.bytes = meter.series(BYTES, way, what);
    this.marks = MARKS.map((mark) => meter.series(ECN, way, mark));
  }

  /**
   * Returns the one instance that all of a worker's legs share, so that it stays in the processor's cache.
   */
  static of(meter: Meter, way: 'in' | 'out', what: MediaKind | 'rtcp'): Traffic {
    const packets = meter.series(PACKETS, way, what);
    const traffic = shared.get(packets) ?? new Traffic(meter, way, what);
    shared.set(packets, traffic);
    return traffic;
  }

  add(bytes: number): void {
    this.packets.value++;
    this.bytes.value += bytes;
  }

  addRtp(bytes: number, ecn: Ecn): void {
    this.add(bytes);
    (this.marks[ecn] as Series).value++;
  }
}
