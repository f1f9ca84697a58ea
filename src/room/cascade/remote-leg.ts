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

/** Where RTCP ends at Weir, these are the requests that a relay can make of a sender on another relay. */
const RELAYED: FeedbackToken[] = ['nack pli', 'ccm fir', 'ccm tmmbr', 'goog-remb'];

/**
 * Describes the remote leg that represents `leg` on other relays. It has the same id and sends the same
 * media, so that their modes treat it like any other leg. It is sent no media, and holds no keys.
 */
export function describeRemoteLeg(leg: LegDescription, endsRtcp: boolean): LegDescription {
  const { id, kind, cname, options, sessions, sections } = leg;
  const { mute, gain, subscribe, maxReportsPerCompound } = options;
  // A translator needs every m-line, as it forwards reports between sessions with the same kind of media.
  const needed = endsRtcp
    ? sections.slice(0, sections.findLastIndex(({ receive }) => receive) + 1)
    : sections;
  return {
    id,
    kind,
    cname,
    options: { mute, gain, subscribe, maxReportsPerCompound, idleTimeout: 0 },
    links: [],
    sessions: sessions.map(({ id, rtcp, ecn, subsession }) => ({
      id,
      link: id,
      channel: id,
      rtcp: endsRtcp ? { feedbackProfile: true, reducedSize: true, extendedReports: [] } : rtcp,
      ecn: endsRtcp || !ecn ? undefined : { ...ecn, send: false },
      subsession,
    })),
    sections: needed.map((section) => ({
      ...section,
      send: false,
      localSource: undefined,
      formats: section.formats.map((format) => remoteFormat(format, endsRtcp)),
    })),
  };
}

/** Where RTCP ends at Weir, the trunk repairs its own losses by NACK, even if the sender negotiated none. */
function remoteFormat(format: Format, endsRtcp: boolean): Format {
  const feedback: FeedbackToken[] = endsRtcp
    ? ['nack', ...format.feedback.filter((token) => RELAYED.includes(token))]
    : format.feedback.filter((token) => token !== 'transport-cc');
  return { ...format, feedback, pause: undefined };
}

/**
 * The transports of a remote leg, one for each session. They open no socket, and hand outgoing RTCP to
 * `onRtcp`.
 */
export class RemoteLegTransports implements TransportSet {
  readonly tap = new Tap();
  private readonly transports = new Map<string, RemoteLegTransport>();

  constructor(private readonly onRtcp: (session: string, packets: RtcpPacket[]) => void) {}

  apply(): void {}

  get(id: string): Transport {
    const transport = this.transports.get(id) ?? new RemoteLegTransport(id, this.onRtcp);
    this.transports.set(id, transport);
    return transport;
  }

  close(): void {}
}

class RemoteLegTransport implements Transport, RtpTransport {
  readonly local = { port: 0, rtcpPort: 0 };
  readonly ready = true;
  readonly secure = false;
  readonly overhead = 0;
  listener: RtpTransportListener | undefined;

  constructor(
    private readonly id: string,
    private readonly onRtcp: (session: string, packets: RtcpPacket[]) => void,
  ) {}

  get tunnel(): Tunnel {
    throw new Error('A remote leg has no data channels');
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
