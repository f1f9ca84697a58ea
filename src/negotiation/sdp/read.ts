import { Refusal } from '../../base/refusal.ts';
import { aboutLine, type Block, integer, invalid, isOneOf, printable, splitBlocks, words } from './lines.ts';
import { bareMedia, DATA_FORMAT, type Rejected, type RemoteDescription, type RemoteMedia } from './model.ts';
import { readCrypto } from './read-crypto.ts';
import { FormatReader } from './read-formats.ts';
import { readDirection, readMaxPtime, readPtime, readRids, readSources } from './read-media.ts';
import { readOpaque } from './read-opaque.ts';
import { readBandwidth, readEcn, readExtendedReports } from './read-rtcp.ts';
import { readFingerprints, readIce, readPrefix, readSctp, readSetup, readShim } from './read-transport.ts';

const RTP_OVER_UDP = /^(RTP\/S?AVPF?|UDP\/TLS\/RTP\/SAVPF?)$/;

/**
 * Parses a peer's SDP. Unknown lines are skipped, and a malformed line that Weir needs throws a `Refusal`.
 */
export function readSdp(sdp: string): RemoteDescription {
  const { session, media } = splitBlocks(sdp);
  return readBlocks(session, media);
}

/** Does the same for SDP that has been split already. */
export function readBlocks(session: Block, media: Block[]): RemoteDescription {
  if (media.length === 0) throw new Refusal('invalid', 'sdp has no m= line');
  const byMid = indexByMid(media);
  const bundles = readBundles(session, byMid);
  const tags = new Map<string | undefined, Block | undefined>();
  for (const mids of bundles) for (const mid of mids) tags.set(mid, byMid.get(mids[0] as string));
  const reader = new FormatReader(session);
  const lines = media.map((block) => {
    const mid = block.first('mid')?.value || undefined;
    return readLine(block, mid, tags.get(mid), session, reader);
  });
  return {
    lines,
    bundles,
    mixedExtensions: [session, ...media].some((block) => block.has('extmap-allow-mixed')),
    bandwidth: readBandwidth(session),
  };
}

function indexByMid(media: Block[]): Map<string, Block> {
  const byMid = new Map<string, Block>();
  for (const block of media) {
    const line = block.first('mid');
    if (!line?.value) continue;
    if (!/^[!-~]{1,64}$/.test(line.value)) throw invalid(line, 'a mid is one word of at most 64 characters');
    if (byMid.has(line.value)) throw invalid(line, 'another m-line has this mid');
    byMid.set(line.value, block);
  }
  return byMid;
}

function readBundles(session: Block, byMid: Map<string, Block>): string[][] {
  const free = new Set(byMid.keys());
  return session
    .all('group')
    .map((line) => words(line.value))
    .filter(([semantics]) => semantics?.toUpperCase() === 'BUNDLE')
    .map(([, ...mids]) => mids.filter((mid) => free.delete(mid)))
    .filter((mids) => mids.length > 0);
}

function readPort({ head }: Block): number {
  return integer(head, words(head.value)[1]?.split('/')[0], 'the port', 65535);
}

function readLine(
  block: Block,
  mid: string | undefined,
  tag: Block | undefined,
  session: Block,
  reader: FormatReader,
): RemoteMedia | Rejected {
  const line = block.head;
  const [type = '', ports = '', written, ...formats] = words(line.value).map((word) => printable(line, word));
  if (written === undefined) throw invalid(line, 'expected m=<media> <port> <protocol> <formats>');
  const [, count = '1'] = ports.split('/');
  const port = block.once(readPort);
  const kind = type.toLowerCase();
  const protocol = written.toUpperCase();
  const rejected = (problem: string): Rejected => ({
    rejected: aboutLine(line, problem),
    kind,
    protocol: written,
    format: formats[0] ?? '0',
    mid,
  });
  const opaque = port > 0 && count === '1' ? readOpaque(block, session, port, mid) : undefined;
  if (opaque) return typeof opaque === 'string' ? rejected(opaque) : opaque;
  if (!isOneOf(['audio', 'video', 'application'], kind))
    return rejected(port === 0 ? 'the port is zero' : 'only UDP is served');
  const isData = kind === 'application';
  if (isData && (protocol !== 'UDP/DTLS/SCTP' || formats[0] !== DATA_FORMAT)) {
    return rejected(`data is served only as UDP/DTLS/SCTP ${DATA_FORMAT}`);
  }
  if (!isData && !RTP_OVER_UDP.test(protocol)) return rejected('only RTP over UDP is served');
  if (port === 0 && !(tag && block.has('bundle-only'))) return rejected('the port is zero');
  if (count !== '1') return rejected('a range of ports is not supported');

  // A bundled line may leave its transport attributes to the tagged one (RFC 9143 §7.1.3).
  const transport = tag ? [block, tag, session] : [block, session];
  const inherited = (name: string, scopes = [block]) => scopes.find((scope) => scope.has(name)) ?? session;
  const addressed = port === 0 && tag ? tag : block;
  const common = {
    line,
    mid,
    port: addressed.once(readPort),
    ice: readIce(inherited('ice-ufrag', transport), inherited('ice-pwd', transport)),
    wantsIce: transport.some((scope) => scope.has('ice-ufrag')),
    iceLite: transport.some((scope) => scope.has('ice-lite')),
    fingerprints: inherited('fingerprint', transport).once(readFingerprints),
    setup: inherited('setup', transport).once(readSetup),
  };
  if (isData) {
    const sctp = readSctp(block);
    if (!sctp) return rejected('data needs a=sctp-port');
    // A data line has no RTCP. `rtcpMux` is true because, as the first of a BUNDLE group, it decides for the
    // rest.
    return { ...bareMedia(kind, protocol, []), ...common, sources: [], rtcpMux: true, sctp };
  }
  const { codecs, feedback, minimumInterval, extensions } = reader.read(
    block,
    `${kind} ${protocol}`,
    formats,
  );
  // V8 is slow to add fields to an object that has a spread, so the rest is assigned.
  const own = {
    kind,
    protocol,
    connection: addressed.first('c=') ?? session.first('c='),
    rtcp: addressed.first('rtcp'),
    direction: readDirection(block) ?? session.once(readDirection) ?? 'sendrecv',
    codecs,
    feedback,
    minimumInterval,
    extensions,
    ptime: inherited('ptime').once(readPtime),
    maxPtime: inherited('maxptime').once(readMaxPtime),
    sources: readSources(block),
    rids: readRids(block),
    rtcpMux: transport.some((scope) => scope.has('rtcp-mux') || scope.has('rtcp-mux-only')),
    reducedSize: transport.some((scope) => scope.has('rtcp-rsize')),
    extendedReports: inherited('rtcp-xr').once(readExtendedReports),
    bandwidth: readBandwidth(block),
    ecn: readEcn(block),
    shim: readShim(block),
    prefix: readPrefix(block),
  };
  return Object.assign(own, common, inherited('crypto', transport).once(readCrypto));
}
