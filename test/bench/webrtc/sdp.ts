// The offers and answers of the benchmark's WebRTC clients, with the codecs, feedback and extensions of Chromium's.
import { randomBytes, randomInt } from 'node:crypto';
import { parse } from 'sdp-transform';

export type Kind = 'audio' | 'video';

/** What one client puts in its SDP. */
export interface Identity {
  address: string;
  port: number;
  fingerprint: string;
  ufrag: string;
  pwd: string;
}

const EXTENSIONS = {
  audioLevel: 'urn:ietf:params:rtp-hdrext:ssrc-audio-level',
  absSendTime: 'http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time',
  transportSequence: 'http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01',
  mid: 'urn:ietf:params:rtp-hdrext:sdes:mid',
};
const URIS = Object.values(EXTENSIONS);
const VIDEO_FEEDBACK = ['goog-remb', 'transport-cc', 'ccm fir', 'nack', 'nack pli'];
const FORMATS = {
  audio: ['rtpmap:111 opus/48000/2', 'rtcp-fb:111 transport-cc', 'fmtp:111 minptime=10;useinbandfec=1'],
  video: [
    'rtpmap:96 VP8/90000',
    ...VIDEO_FEEDBACK.map((feedback) => `rtcp-fb:96 ${feedback}`),
    'rtpmap:97 rtx/90000',
    'fmtp:97 apt=96',
  ],
};

export function newIdentity(address: string, port: number, fingerprint: string): Identity {
  const [ufrag, pwd] = [4, 12].map((bytes) => randomBytes(bytes).toString('hex'));
  return { address, port, fingerprint, ufrag, pwd };
}

interface Section {
  kind: string;
  mid: string;
  attributes: string[];
}

function write(self: Identity, setup: string, sections: Section[]): string {
  const transport = [
    `candidate:1 1 udp 2130706431 ${self.address} ${self.port} typ host`,
    'end-of-candidates',
    `ice-ufrag:${self.ufrag}`,
    `ice-pwd:${self.pwd}`,
    `fingerprint:sha-256 ${self.fingerprint.toUpperCase()}`,
    `setup:${setup}`,
    'rtcp-mux',
    'rtcp-rsize',
  ];
  const media = sections.flatMap(({ kind, mid, attributes }) => {
    const types = attributes.flatMap((line) => /^rtpmap:(\d+)/.exec(line)?.[1] ?? []);
    return [
      `m=${kind} ${self.port} UDP/TLS/RTP/SAVPF ${types.join(' ')}`,
      `c=IN IP4 ${self.address}`,
      ...[...transport, `mid:${mid}`, ...attributes].map((attribute) => `a=${attribute}`),
    ];
  });
  const bundle = `a=group:BUNDLE ${sections.map(({ mid }) => mid).join(' ')}`;
  return ['v=0', `o=- ${self.port} 1 IN IP4 ${self.address}`, 's=-', 't=0 0', bundle, ...media, ''].join(
    '\r\n',
  );
}

export function offer(self: Identity, direction: 'sendonly' | 'recvonly', kinds: Kind[]): string {
  const sections = kinds.map((kind, index) => {
    const extensions = URIS.map((uri, i) => `extmap:${i + 1} ${uri}`).slice(kind === 'audio' ? 0 : 1);
    const ssrcs = Array.from({ length: kind === 'audio' ? 1 : 2 }, () => randomInt(1, 2 ** 32));
    const sources = [
      `msid:${self.ufrag} ${kind}`,
      ...(kind === 'video' ? [`ssrc-group:FID ${ssrcs.join(' ')}`] : []),
      ...ssrcs.map((ssrc) => `ssrc:${ssrc} cname:${self.ufrag}`),
    ];
    const attributes = [
      direction,
      ...extensions,
      ...FORMATS[kind],
      ...(direction === 'sendonly' ? sources : []),
    ];
    return { kind, mid: `${index}`, attributes };
  });
  return write(self, 'actpass', sections);
}

/** A viewer's answer to a server that makes the offer. It takes every codec, and the extensions that it knows. */
export function answer(self: Identity, offered: string): string {
  const accepted = (line: string) =>
    /^(rtpmap|fmtp|rtcp-fb):/.test(line) || (line.startsWith('extmap:') && URIS.includes(line.split(' ')[1]));
  const sections = offered
    .split(/^m=/m)
    .slice(1)
    .map((text) => {
      const attributes = text.split('\r\na=').map((line) => line.trim());
      const mid = attributes.find((line) => line.startsWith('mid:')).slice(4);
      return { kind: text.split(' ')[0], mid, attributes: ['recvonly', ...attributes.filter(accepted)] };
    });
  return write(self, 'active', sections);
}

const extensionIds = ({ ext = [] }) =>
  Object.fromEntries(
    Object.entries(EXTENSIONS).map(([name, uri]) => [name, ext.find((each) => each.uri === uri)?.value ?? 0]),
  );

/** What a client needs of the two descriptions: `negotiated` in clients/client.go. */
export function negotiated(self: Identity, local: string, remote: string) {
  const [ours, theirs] = [parse(local), parse(remote)];
  const server = { ...theirs, ...theirs.media[0] };
  const { ip, port } = server.candidates.find(({ transport }) => transport.toLowerCase() === 'udp');
  const tracks = ours.media.flatMap(({ type, mid, ssrcs, rtp }, i) =>
    ssrcs
      ? {
          kind: type,
          mid: `${mid}`,
          ssrc: ssrcs[0].id,
          payloadType: rtp[0].payload,
          extensions: extensionIds(theirs.media[i]),
        }
      : [],
  );
  const formats = theirs.media.flatMap((section) =>
    section.rtp.map(({ payload, codec }) => [
      payload,
      {
        isRtx: codec === 'rtx',
        hasNack: section.rtcpFb?.some(({ type, subtype }) => type === 'nack' && !subtype),
        extensions: extensionIds(section),
      },
    ]),
  );
  return {
    localPort: self.port,
    address: ip,
    port,
    local: { ufrag: self.ufrag, pwd: self.pwd },
    remote: { ufrag: `${server.iceUfrag}`, pwd: `${server.icePwd}` },
    isDtlsClient: server.setup !== 'active',
    tracks,
    formats: Object.fromEntries(formats),
  };
}
