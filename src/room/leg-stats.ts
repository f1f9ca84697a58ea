import type { Leg } from '../leg/leg.ts';
import type { ReceiveStream } from '../leg/receive/receive-stream.ts';
import type { RtpSession } from '../leg/rtp-session.ts';
import type { SendStream } from '../leg/send/send-stream.ts';
import type { Mode } from './mode.ts';
import type { LegStats, RouteStats, SessionStats, StreamStats } from './stats.ts';

export function legStats(leg: Leg, mode: Mode): LegStats {
  const sessions = [...leg.sessions.values()];
  return {
    links: leg.transportStats,
    roundTrip: sessions.find(({ roundTrip }) => roundTrip !== undefined)?.roundTrip,
    congestion: leg.congestion.stats(),
    sessions: sessions.map(sessionStats),
    streams: leg.streams.map((stream) => streamStats(stream, mode)),
    routes: mode.routeStats(leg),
    unrouted: mode.unroutedStats(leg),
    data: leg.data.stats(),
    opaque: leg.description.opaque && leg.opaqueFlows.map((flow) => flow.stats()),
    drops: leg.drops.toJSON(),
  };
}

/** The part of a route's statistics that is the same in every mode. */
export function sendStreamStats(sendStream: SendStream): Omit<RouteStats, 'codec' | 'state'> {
  const { ssrc, section, packets, bytes, delivery, redundancy } = sendStream;
  const { lost, jitter, fates } = delivery;
  return {
    ssrc,
    mid: section.mid,
    kind: section.kind,
    packets,
    bytes,
    lost,
    jitter,
    redundancy,
    extendedReports: fates,
  };
}

function sessionStats(session: RtpSession): SessionStats {
  const { description, aggregator, ecn } = session;
  const { subsession } = description;
  const hex = (prefix: number): string => `0x${prefix.toString(16).padStart(6, '0')}`;
  return {
    mids: session.sections.map(({ mid }) => mid),
    ssrc: session.ssrc,
    subsession: subsession && {
      localPrefix: hex(subsession.localPrefix),
      remotePrefix: hex(subsession.remotePrefix),
    },
    shim: session.leg.description.links
      .find(({ id }) => id === description.link)
      ?.channels.find(({ id }) => id === description.channel)?.shim,
    ecn:
      description.ecn || ecn.state !== 'off'
        ? { receive: description.ecn?.receive ?? false, send: ecn.state, reason: ecn.cause }
        : undefined,
    rtcp: { forwardedReports: aggregator.reports, forwardedDatagrams: aggregator.datagrams },
  };
}

function streamStats(stream: ReceiveStream, mode: Mode): StreamStats {
  const { reception, recovery } = stream;
  const use = mode.streamUse(stream);
  const { lost, duplicates, ...ecn } = reception.ownCounters();
  return {
    ssrc: stream.ssrc,
    mid: stream.section.mid,
    kind: stream.kind,
    codec: stream.format.codec,
    cname: stream.member.cname,
    packets: stream.packets,
    bytes: stream.bytes,
    shortcutPackets: 0,
    lost,
    duplicates,
    jitter: reception.jitter,
    ecn,
    rid: stream.rid,
    repair: recovery && { requested: recovery.requested, repaired: recovery.repaired },
    keyFrameRequests: stream.keyFrames.sent,
    ...use,
    receivers: use.receivers + (stream.tap?.receivers ?? 0) + (stream.recorder?.receivers ?? 0),
  };
}
