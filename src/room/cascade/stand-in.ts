import type { FeedbackToken, Format, LegDescription } from '../../leg/description.ts';
import { Tap } from '../../transport/capture/capture.ts';
import type { TransportStats } from '../../transport/description.ts';
import type {
  RtpTransport,
  RtpTransportListener,
  Transport,
  TransportSet,
  Tunnel,
} from '../../transport/transport.ts';
import { parseRtcp } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';

/** The sender's own relay answers for congestion on its hop, and pauses it. */
const OWN_HOP: FeedbackToken[] = ['transport-cc', 'ccm tmmbr'];

/**
 * Describes the leg that stands in for `leg` on other relays. It has the same id and sends the same, so that
 * their modes treat it as any other. It is sent no media, and holds no keys.
 */
export function describeStandIn(leg: LegDescription, endsRtcp: boolean): LegDescription {
  const { id, kind, cname, options, sessions, sections } = leg;
  const { mute, subscribe, maxReportsPerCompound } = options;
  const sending = sections.slice(0, sections.map(({ receive }) => receive).lastIndexOf(true) + 1);
  return {
    id,
    kind,
    cname,
    options: { mute, subscribe, maxReportsPerCompound, idleTimeout: 0 },
    links: [],
    sessions: sessions.map(({ id, rtcp, ecn, subsession }) => ({
      id,
      link: id,
      channel: id,
      rtcp: endsRtcp ? { feedbackProfile: true, reducedSize: true, extendedReports: [] } : rtcp,
      ecn: endsRtcp || !ecn ? undefined : { ...ecn, send: false },
      subsession,
    })),
    sections: sending.map((section) => ({
      ...section,
      send: false,
      localSource: undefined,
      formats: section.formats.map((format) => standInFormat(format, endsRtcp)),
    })),
  };
}

/** Where RTCP ends at Weir, the link repairs its own losses, whether or not the sender could. */
function standInFormat(format: Format, endsRtcp: boolean): Format {
  const feedback: FeedbackToken[] = endsRtcp
    ? ['nack', ...format.feedback.filter((token) => token === 'nack pli' || token === 'ccm fir')]
    : format.feedback.filter((token) => !OWN_HOP.includes(token));
  return { ...format, feedback, pause: undefined };
}

/** A stand-in's links: one for each session, which hands what it would send to `onRtcp`. */
export class StandInLinks implements TransportSet {
  readonly tap = new Tap();
  private readonly links = new Map<string, StandInLink>();

  constructor(private readonly onRtcp: (session: string, packets: RtcpPacket[]) => void) {}

  apply(): void {}

  get(id: string): Transport {
    const link = this.links.get(id) ?? new StandInLink(id, this.onRtcp);
    this.links.set(id, link);
    return link;
  }

  close(): void {}
}

class StandInLink implements Transport, RtpTransport {
  readonly local = { port: 0, rtcpPort: 0 };
  readonly ready = true;
  readonly secure = false;
  readonly overhead = 0;
  receiver: RtpTransportListener | undefined;

  constructor(
    private readonly id: string,
    private readonly onRtcp: (session: string, packets: RtcpPacket[]) => void,
  ) {}

  get tunnel(): Tunnel {
    throw new Error('A stand-in has no data channels');
  }

  rtpTransport(): RtpTransport {
    return this;
  }

  stats(): TransportStats {
    return { id: this.id, state: 'connected', port: 0, sources: [] };
  }

  sendRtp(): boolean {
    return false;
  }

  sendRtcp(bytes: Uint8Array): void {
    this.onRtcp(this.id, parseRtcp(Buffer.from(bytes))?.packets ?? []);
  }

  lastSequence(): undefined {
    return undefined;
  }
}
