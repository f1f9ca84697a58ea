import { Memory } from '../wire/datagram.ts';
import { EXTENSION_URI } from '../wire/extensions.ts';
import type { PerPacketFeedback } from '../wire/rtcp/packet-feedback.ts';
import { perPacketFeedback, type Stamp, stampFor } from './congestion/terms.ts';
import type { Format, MediaKind, SectionDescription } from './description.ts';
import { equivalentFormat } from './formats.ts';
import { extensionTable, type Mapping } from './mapping.ts';
import { Traffic } from './metrics.ts';
import type { LegState, SessionState } from './state.ts';

export type ExtensionName = keyof typeof EXTENSION_URI;

/** Extensions that describe one hop, or that Weir writes itself, and so are never copied. */
const NOT_COPIED = new Set<string>(
  (['mid', 'rid', 'repairedRid', 'transportSequence', 'ntp64', 'ntp56'] as const).map(
    (name) => EXTENSION_URI[name],
  ),
);

/**
 * These extensions state when a packet was sent. They are copied only by a translator, as elsewhere Weir is
 * the sender.
 */
const SENDING_TIMES = new Set<string>([EXTENSION_URI.absSendTime, EXTENSION_URI.transmissionOffset]);

/** One negotiated m-line. It stays the same object across renegotiation. */
export class MediaSection {
  // What each packet uses is declared first, so that it lies in the object's first cache lines.
  /** The id under which outgoing packets carry the MID; 0 for none. */
  outgoingMidId = 0;
  /** The extension that is filled in as each packet leaves; an id of 0 for none. */
  stampId = 0;
  stampLength: Stamp['length'] | 0 = 0;
  /** Whether an id is too high for the one-byte form (RFC 8285 §4.2). */
  twoByteExtensions = false;
  /** The DSCP, in its place in the IP header's byte. */
  trafficClass = 0;
  feedback: PerPacketFeedback | undefined;
  readonly outbound: Traffic;
  readonly inbound: Traffic;
  /** Whether incoming packets may carry their sender's wall-clock time (RFC 6051 §3.3). */
  carriesNtp = false;
  receivesEcn = false;
  audioLevelId = 0;
  readonly midMemory: Memory;
  readonly leg: LegState;
  /** By payload type. */
  formats: (Format | undefined)[] = [];
  /** 0 where an extension was not negotiated. */
  extensionIds = {} as Record<ExtensionName, number>;
  /** A key that is equal for sections that number their formats and extensions alike. */
  private numbering = '';
  private readonly mappings = new Map<string, Mapping>();

  constructor(
    readonly session: SessionState,
    public description: SectionDescription,
  ) {
    this.leg = session.leg;
    this.inbound = Traffic.of(session.meter, 'in', description.kind);
    this.outbound = Traffic.of(session.meter, 'out', description.kind);
    this.midMemory = new Memory(Buffer.from(description.mid));
    this.update(description);
  }

  get kind(): MediaKind {
    return this.description.kind;
  }

  get mid(): string {
    return this.description.mid;
  }

  update(description: SectionDescription): void {
    const { formats, extensions } = description;
    this.description = description;
    this.formats = new Array(128).fill(undefined);
    for (const format of formats) this.formats[format.payloadType] ??= format;
    this.extensionIds = Object.fromEntries(
      Object.entries(EXTENSION_URI).map(([name, uri]) => [name, this.idOf(uri)]),
    ) as Record<ExtensionName, number>;
    this.twoByteExtensions = extensions.some(({ id }) => id > 14);
    // An SSRC that was not announced in SDP finds its m-line by MID (RFC 9143 §9.2).
    this.outgoingMidId = description.localSource ? 0 : this.extensionIds.mid;
    this.feedback = perPacketFeedback(this);
    // A translator's packets keep their senders' stamps.
    const { forwardsRtcp, rtpTransport } = this.session;
    const stamp = forwardsRtcp ? undefined : stampFor(this, rtpTransport.secure);
    this.stampId = stamp?.id ?? 0;
    this.stampLength = stamp?.length ?? 0;
    this.carriesNtp = this.extensionIds.ntp64 + this.extensionIds.ntp56 > 0;
    this.receivesEcn = this.session.description.ecn?.receive ?? false;
    this.audioLevelId = this.extensionIds.audioLevel;
    this.trafficClass = this.leg.settings.dscp[description.kind] << 2;
    this.numbering = JSON.stringify([formats, extensions]);
    this.mappings.clear();
  }

  /**
   * Maps a source's formats and extensions to the equivalent ones here. Sources that number alike share one
   * mapping, so a large room keeps few.
   */
  mappingFrom(source: MediaSection): Mapping {
    let mapping = this.mappings.get(source.numbering);
    if (!mapping) {
      const { formats, extensions } = source.description;
      const copied = extensions.filter(({ uri }) => this.copies(uri));
      const mapped = source.formats.map((f) => f && equivalentFormat(f, formats, this.description.formats));
      const clockRatios = source.formats.map((from, type) => {
        const to = mapped[type];
        return from && to && from.codec === 'telephone-event' && to.clockRate !== from.clockRate
          ? to.clockRate / from.clockRate
          : undefined;
      });
      mapping = {
        formats: mapped,
        clockRatios: clockRatios.some(Boolean) ? clockRatios : undefined,
        extensionIds: extensionTable(copied.map(({ id, uri }) => [id, this.idOf(uri)])),
      };
      // The cache is bounded, as sources come and go for as long as the leg lives.
      if (this.mappings.size >= 32) this.mappings.clear();
      this.mappings.set(source.numbering, mapping);
    }
    return mapping;
  }

  private copies(uri: string): boolean {
    return !NOT_COPIED.has(uri) && (this.session.forwardsRtcp || !SENDING_TIMES.has(uri));
  }

  private idOf(uri: string): number {
    return this.description.extensions.find((extension) => extension.uri === uri)?.id ?? 0;
  }
}
