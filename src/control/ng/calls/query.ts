import { isIPv6 } from 'node:net';
import { isLive, type LocalMedia } from '../../../negotiation/sdp/model.ts';
import type { LegStats } from '../../../room/stats.ts';
import { splitAuthority } from '../../addresses.ts';
import { ignoreRefusal } from '../../service/records.ts';
import type { Dictionary } from '../protocol/message.ts';
import type { Call } from './call.ts';
import type { Party } from './party.ts';

/** Describes a call in the shape of rtpengine's reply to `query`. The counts are of what Weir received. */
export async function query(call: Call): Promise<Dictionary> {
  const parties = call.existing();
  const { legs, rooms } = call.service;
  const created = toSeconds(Date.parse(rooms.record(call.roomId).createdAt));
  // A call must still be described, and deleted, while its worker is being replaced.
  const stats = await Promise.all(parties.map(({ id }) => legs.stats(call.roomId, id).catch(ignoreRefusal)));
  const tags = parties.map((party, index) => [
    party.signalling.tag ?? '',
    describeParty(party, parties, stats[index]),
  ]);
  const errors = sum(stats.flatMap((leg) => Object.values(leg?.drops ?? {})));
  return {
    created,
    'last signal': toSeconds(Math.max(...parties.map(({ signalling }) => signalling.signalledAt))),
    tags: Object.fromEntries(tags),
    totals: { RTP: { ...count(stats.flatMap((leg) => leg?.streams ?? [])), errors }, RTCP: {} },
  };
}

function describeParty(party: Party, parties: Party[], stats: LegStats | undefined): Dictionary {
  const { tag = '', label, viaBranch, peer } = party.signalling;
  const { agreed, pending } = party.negotiation;
  const lines = (agreed ?? pending)?.lines ?? [];
  return {
    tag,
    label,
    'via-branch': viaBranch,
    created: toSeconds(Date.parse(party.createdAt)),
    'in dialogue with': parties.find(({ id }) => id === peer)?.signalling.tag,
    medias: lines.map((line, index) => ({
      index: index + 1,
      type: line.kind,
      protocol: line.protocol,
      ...(isLive(line)
        ? describeMedia(line, line.mid ?? String(index), party, stats)
        : { flags: [], streams: [] }),
    })),
  };
}

function describeMedia(line: LocalMedia, mid: string, party: Party, stats: LegStats | undefined): Dictionary {
  const { port, rtcpPort } = party.ports[line.link] ?? {};
  const { remote, ice, dtls } = party.negotiation.leg.links.find(({ id }) => id === line.link) ?? {};
  const transport = stats?.links.find(({ id }) => id === line.link);
  const destination = splitAuthority(transport?.destination ?? '');
  const isMuxed = port === rtcpPort;
  const flags = { initialized: true, 'rtcp-mux': isMuxed, SDES: line.crypto[0], 'DTLS-SRTP': dtls, ICE: ice };
  const rtp = {
    'local port': port,
    endpoint: destination && endpoint(destination.host, destination.port),
    'advertised endpoint': remote && endpoint(remote.address, remote.port),
    'crypto suite': transport?.srtpSuite,
    flags: isMuxed ? ['RTP', 'RTCP'] : ['RTP'],
    stats: count(stats?.streams.filter((stream) => stream.mid === mid) ?? []),
  };
  const rtcp = {
    'local port': rtcpPort,
    'advertised endpoint': remote && endpoint(remote.rtcpAddress, remote.rtcpPort),
    flags: ['RTCP'],
  };
  return {
    flags: Object.entries(flags).flatMap(([name, isSet]) => (isSet ? name : [])),
    streams: isMuxed ? [rtp] : [rtp, rtcp],
  };
}

function endpoint(address: string, port: number | undefined): Dictionary {
  return { family: isIPv6(address) ? 'IPv6' : 'IPv4', address, port };
}

function count(streams: LegStats['streams']): Dictionary {
  return {
    packets: sum(streams.map(({ packets }) => packets)),
    bytes: sum(streams.map(({ bytes }) => bytes)),
  };
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

function toSeconds(ms: number): number {
  return Math.floor(ms / 1000);
}
