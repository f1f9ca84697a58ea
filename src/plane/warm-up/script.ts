import { systemRandom } from '../../base/random.ts';
import { negotiate } from '../../negotiation/index.ts';
import type { RoomDescription } from '../../room/description.ts';
import { EXTENSION_URI } from '../../wire/extensions.ts';
import { ADDRESS, OWN_PORTS, type Scene, type SceneRoom, type SceneSource, SHARED_PORT } from './scene.ts';

/** An m-line's kind, what follows its port, and its attributes. */
type Media = readonly [kind: string, formats: string, ...attributes: string[]];
/** An endpoint's. */
type Direction = 'sendonly' | 'recvonly' | 'sendrecv';

const NACK = 'rtcp-fb:* nack';
const crypto = (suite: string, bytes: number): string =>
  `crypto:1 ${suite} inline:${Buffer.alloc(bytes).toString('base64')}`;

const PCMU: Media = ['audio', 'RTP/AVP 0', 'rtpmap:0 PCMU/8000'];
const SHORT_PCMU: Media = [...PCMU, 'ptime:10'];
const REPORTING_PCMU: Media = ['audio', 'RTP/AVPF 0', 'rtcp-fb:* trr-int 400'];
const SECURE_PCMU: Media = ['audio', 'RTP/SAVPF 0', NACK, crypto('AES_CM_128_HMAC_SHA1_80', 30)];
const OPUS: Media = ['audio', 'RTP/AVP 111', 'rtpmap:111 opus/48000/2'];
/** Below 32 kbit/s, Weir's Opus has the speech layer that most endpoints send. */
const SPEECH_OPUS: Media = [...OPUS, 'fmtp:111 maxaveragebitrate=28000'];
const VP8: Media = ['video', 'RTP/AVP 96', 'rtpmap:96 VP8/90000'];
const BROWSER_VP8: Media = [
  'video',
  'RTP/SAVPF 96',
  'rtpmap:96 VP8/90000',
  NACK,
  'rtcp-fb:* transport-cc',
  `extmap:3 ${EXTENSION_URI.transportSequence}`,
  crypto('AEAD_AES_128_GCM', 28),
];

/** The calls that a worker rehearses. SRTP needs the addon. */
export function writeScript(native: boolean): Scene[] {
  const audio = [PCMU, REPORTING_PCMU, REPORTING_PCMU, native ? SECURE_PCMU : PCMU];
  return [
    video(native ? BROWSER_VP8 : VP8),
    mixing(),
    forwarding('sfu', audio),
    forwarding('translator', audio),
  ];
}

/** Packets are far apart, so that there are many reports among them. */
function forwarding(mode: 'translator' | 'sfu', listeners: Media[]): Scene {
  const plot = new Plot();
  const room = plot.room(mode);
  plot.join(room, plot.studio('sfu', 'pcmu'), PCMU, 'sendonly', 'shared');
  plot.join(room, plot.studio('sfu', 'pcmu'), REPORTING_PCMU, 'sendrecv');
  for (const media of listeners) plot.join(room, plot.room('sfu'), media, 'recvonly');
  return plot.scene(2000, 200);
}

function video(media: Media): Scene {
  const plot = new Plot();
  const room = plot.room('sfu');
  plot.join(room, plot.studio('sfu', 'vp8'), media, 'sendonly', 'shared');
  plot.join(room, plot.room('sfu'), media, 'recvonly');
  return plot.scene(600, 40);
}

function mixing(): Scene {
  const plot = new Plot();
  const room = plot.room('mixer');
  for (const media of [OPUS, SPEECH_OPUS, PCMU, PCMU, SHORT_PCMU])
    plot.join(room, plot.studio('mixer', 'pcmu'), media, 'sendrecv');
  return plot.scene(400, 20);
}

class Plot {
  private readonly rooms: SceneRoom[] = [];
  private readonly sources: SceneSource[] = [];
  private nextPort = OWN_PORTS.first;

  room(mode: RoomDescription['mode']): SceneRoom {
    const room = { description: { id: `${this.rooms.length}`, mode, options: {} }, legs: [] };
    this.rooms.push(room);
    return room;
  }

  /** A room with a source in it. */
  studio(mode: RoomDescription['mode'], codec: SceneSource['codec']): SceneRoom {
    const room = this.room(mode);
    const [from, to] = [this.nextPort++, this.nextPort++];
    addLeg(room, codec === 'vp8' ? VP8 : PCMU, 'sendonly', from, to);
    this.sources.push({ codec, from, to });
    return room;
  }

  /** Makes one room an endpoint of another. */
  join(room: SceneRoom, endpoint: SceneRoom, media: Media, direction: Direction, port = 'own'): void {
    const [near, far] = [port === 'shared' ? SHARED_PORT : this.nextPort++, this.nextPort++];
    const reverse = { sendonly: 'recvonly', recvonly: 'sendonly', sendrecv: 'sendrecv' } as const;
    addLeg(room, media, direction, far, near);
    addLeg(endpoint, media, reverse[direction], near, far);
  }

  scene(frames: number, interval: number): Scene {
    return { rooms: this.rooms, sources: this.sources, frames, interval };
  }
}

function addLeg(room: SceneRoom, media: Media, direction: Direction, remotePort: number, port: number): void {
  const [kind, formats, ...attributes] = media;
  const sdp = [
    ...['v=0', `o=- 1 1 IN IP4 ${ADDRESS}`, 's=-', `c=IN IP4 ${ADDRESS}`, 't=0 0'],
    `m=${kind} ${remotePort} ${formats}`,
    ...[...attributes, 'rtcp-mux', direction].map((text) => `a=${text}`),
  ].join('\r\n');
  const { leg } = negotiate(
    { sdp, port: port === SHARED_PORT ? 'shared' : 'own' },
    { mode: room.description.mode, address: ADDRESS, native: true, random: systemRandom, others: [] },
  );
  for (const link of leg.links) {
    link.local = { port, rtcpPort: port };
    // Each end was offered this key, so each can read the other.
    for (const { sdes } of link.channels) if (sdes?.remoteKey) sdes.localKey = sdes.remoteKey;
  }
  room.legs.push({ ...leg, id: `${remotePort}`, options: {} });
}
