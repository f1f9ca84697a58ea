import { compactNtp, toNtp } from '../../src/wire/ntp.ts';
import { line } from './sim-room.ts';
import { simulcast, vp8Payload, vp8Rtx } from './sim-video.ts';

const TRANSPORT_ID = 5;
export const CCFB = ['rtcp-fb:* ack ccfb'];
export const TRANSPORT_CC = [
  'rtcp-fb:* transport-cc',
  `extmap:${TRANSPORT_ID} http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01`,
];
export const ATTRIBUTES = { ccfb: CCFB, 'transport-cc': TRANSPORT_CC, reports: [] };

const REPORTER = 0xfeed;
const MAX_PAYLOAD = 1150;

/** M-lines that share a port, as a browser's do. */
export function bundle(...lines) {
  const group = `a=group:BUNDLE ${[...lines.keys()].join(' ')}`;
  return [group, ...lines.map((text, mid) => `${text}\r\na=mid:${mid}`)];
}

export const audioLine = (...more) =>
  line('audio PORT RTP/AVPF 111', 'rtcp-mux', 'rtpmap:111 opus/48000/2', ...more);

/** Joins a viewer of audio and video behind a link of 100 ms round trip. It gives `kind` of feedback. */
export function joinViewer(room, id, kind, { attributes = [], options = {}, rtx = true } = {}) {
  const more = ['recvonly', ...ATTRIBUTES[kind], ...attributes];
  const video = rtx
    ? vp8Rtx(...more)
    : line('video PORT RTP/AVPF 96', 'rtcp-mux', 'rtpmap:96 VP8/90000', ...more);
  const viewer = room.join(id, bundle(audioLine(...more), video), { options });
  viewer.uplink.set({ delay: 50 });
  viewer.downlink.set({ delay: 50 });
  return Object.assign(viewer, { feedback: giveFeedback(viewer, kind) });
}

/**
 * Makes a client a receiver: a report each second, and every 100 ms `ccfb` or `transport-cc` if that is `kind`.
 * Its clock is an hour ahead. Set `muted` on the result to stop it all.
 */
export function giveFeedback(client, kind) {
  const { network } = client.room;
  const self = { muted: false, clockOffset: 3_600_000, onRtp: undefined };
  const streams = new Map();
  const transport = new Sequences();
  client.onRtp = (packet) => {
    const arrival = { time: packet.time + self.clockOffset, ecn: packet.ecn };
    if (!streams.has(packet.ssrc)) streams.set(packet.ssrc, new Sequences());
    streams.get(packet.ssrc).note(packet.sequence, arrival);
    const number = packet.extensions[TRANSPORT_ID];
    if (number) transport.note(number.readUInt16BE(), arrival);
    self.onRtp?.(packet);
  };
  const report = (count) => {
    const now = network.now + self.clockOffset;
    const news = [...streams].map(([media, sequences]) => ({ media, ...sequences.take() }));
    const packets =
      kind === 'ccfb' ? congestionFeedback(news, now) : transportFeedback(transport.take(), count);
    const blocks = count % 10 === 0 ? [...streams].map(([media, each]) => ({ media, ...each.block })) : [];
    if (self.muted) return;
    if (blocks.length > 0) client.report(REPORTER, blocks, ...packets);
    else if (packets.length > 0) client.sendRtcp(...packets);
  };
  network.timeline.timer(() => network.every(100, report)).after(100 * network.random());
  return self;
}

/** Arrivals under one series of sequence numbers. */
class Sequences {
  #arrivals = new Map();
  #first;
  #next;
  #highest;
  #received = 0;

  get block() {
    return { highestSequence: this.#highest, lost: this.#highest + 1 - this.#first - this.#received };
  }

  note(sequence, arrival) {
    if (this.#first === undefined) this.#first = this.#next = this.#highest = sequence;
    const extended = this.#highest + (((sequence - this.#highest) << 16) >> 16);
    this.#highest = Math.max(this.#highest, extended);
    this.#received++;
    this.#arrivals.set(extended, arrival);
  }

  take() {
    const begin = this.#next;
    const arrivals = Array.from({ length: this.#highest + 1 - begin }, (_, at) =>
      this.#arrivals.get(begin + at),
    );
    this.#next = this.#highest + 1;
    this.#arrivals.clear();
    return { begin: begin & 0xffff, arrivals };
  }
}

function congestionFeedback(news, now) {
  const blocks = news
    .filter(({ arrivals }) => arrivals.length > 0)
    .map(({ media, begin, arrivals }) => ({
      media,
      beginSequence: begin,
      packets: arrivals.map((each) =>
        each ? { ecn: each.ecn, age: Math.round((now - each.time) * 1.024) } : null,
      ),
    }));
  return blocks.length > 0
    ? [{ type: 'ccfb', ssrc: REPORTER, reportTime: compactNtp(toNtp(now)), blocks }]
    : [];
}

function transportFeedback({ begin, arrivals }, serial) {
  if (arrivals.length === 0) return [];
  const reference = Math.floor(arrivals.find(Boolean).time / 64);
  const times = arrivals.map((each) => (each ? each.time - 64 * reference : null));
  const head = { type: 'transport-cc', ssrc: REPORTER, media: 0, baseSequence: begin, serial: serial & 0xff };
  return [{ ...head, referenceTime: reference % 2 ** 24, arrivals: times }];
}

/**
 * VP8 at `fps` frames a second and `bitrate` of payload, give or take 5%. With `layered` it has three temporal layers,
 * of 40%, 20% and 40%. A PLI brings a key frame of `keyFactor` times the usual size. Given `rtxSsrc`, it answers NACKs.
 */
export function encoder(client, fields) {
  const { network } = client.room;
  const self = {
    width: 640,
    fps: 30,
    keyFactor: 4,
    baseIndex: 0,
    rtxSequence: 0,
    active: true,
    sequence: 0,
    frame: 0,
    phase: 0,
    needsKey: true,
    ...fields,
  };
  const sent = [];
  const resend = (sequence) => {
    const packet = sent[sequence % 1024];
    if (packet?.sequence !== sequence) return;
    client.sendRtp({
      ...{ ...packet, ssrc: self.rtxSsrc, payloadType: 97, sequence: self.rtxSequence++ & 0xffff },
      extensions: self.rid ? { 3: Buffer.from(self.rid) } : {},
      payload: Buffer.concat([Buffer.from([sequence >> 8, sequence & 0xff]), packet.payload]),
    });
  };
  const before = client.onRtcp;
  client.onRtcp = (datagram) => {
    before?.(datagram);
    self.needsKey ||= datagram.packets.some(({ type, media }) => type === 'pli' && media === self.ssrc);
    for (const { type, media, sequences } of datagram.packets)
      if (type === 'nack' && media === self.ssrc && self.rtxSsrc) sequences.forEach(resend);
  };
  self.stop = network.every(1000 / self.fps, () => {
    const { ssrc, width, rid, layered, needsKey: key } = self;
    const frame = ++self.frame;
    self.needsKey = !self.active;
    if (!self.active) return;
    self.phase = key ? 0 : self.phase + 1;
    const temporal = layered ? [0, 2, 1, 2][self.phase % 4] : 0;
    const weight = key ? self.keyFactor : layered ? [1.6, 0.8, 0.8][temporal] : 1;
    const bytes = ((weight * self.bitrate) / self.fps / 8) * (0.95 + 0.1 * network.random());
    if (temporal === 0) self.baseIndex++;
    const count = Math.ceil(bytes / MAX_PAYLOAD);
    for (let index = 0; index < count; index++) {
      const start = index === 0;
      const picture = { pictureId: frame, baseIndex: self.baseIndex, keyIndex: 0, temporal, width, frame };
      const head = vp8Payload({ ...picture, start, key: key && start, sync: self.phase % 8 < 3 });
      const packet = {
        ...{
          ssrc,
          payloadType: 96,
          sequence: self.sequence++ & 0xffff,
          timestamp: (90_000 / self.fps) * frame,
          marker: index === count - 1,
        },
        extensions: rid ? { 2: Buffer.from(rid) } : {},
        payload: Buffer.concat([head], Math.max(head.length, Math.round(bytes / count))),
      };
      if (self.rtxSsrc) sent[packet.sequence % 1024] = packet;
      client.sendRtp(packet);
    }
  });
  return self;
}

/** 20 kbit/s of audio. */
export const voice = (client, ssrc) =>
  client.stream({ ssrc, payloadType: 111, step: 960, payload: Buffer.alloc(50, 0x78) });

/** The source of RFC 8867 §4.3: 150 to 1500 kbit/s, starting at the least, and following REMB after 100 ms. */
export function joinFollower(room, id, { audio = true, width = 640 } = {}) {
  const client = room.join(id, bundle(audioLine('sendonly'), vp8Rtx('sendonly', 'rtcp-fb:96 goog-remb')));
  let target = Number.POSITIVE_INFINITY;
  const later = (action) => room.network.timeline.timer(action).after(100);
  const follow = (bitrate) =>
    later(() => {
      video.bitrate = Math.max(150_000, Math.min(1_500_000, bitrate));
    });
  client.onRtcp = ({ packets }) => {
    target = packets.find(({ type }) => type === 'remb')?.bitrate ?? target;
    follow(target);
  };
  const video = encoder(client, { ssrc: 1, bitrate: 150_000, width, keyFactor: 1 });
  later(() => follow(target));
  if (audio) voice(client, 2);
  return Object.assign(client, { video });
}

/** Records each packet that enters a path: `{ time, bits, dropped, queued, ecn, bytes }`, with times in ms from now. */
export function tap(network, path, { delay = 50, rate }) {
  const start = network.now;
  const log = [];
  const carry = path.carry.bind(path);
  path.carry = (packet) => {
    const [out] = carry(packet);
    const bits = 8 * (packet.bytes.length + 28);
    const queued = out && out.time - packet.time - delay - (1000 * bits) / rate();
    log.push({ time: packet.time - start, bits, dropped: !out, queued, ecn: out?.ecn, bytes: packet.bytes });
    return out ? [out] : [];
  };
  return log;
}

/** A browser's three layers, by RID: width and bit/s. */
export const LAYERS = { l: [320, 150_000], m: [640, 500_000], h: [1280, 1_700_000] };

/** A simulcast publisher with audio. Like Weir's browser client, it stops the encodings that it is told to. */
export function joinSimulcast(room, id, { layers = LAYERS, fps = 30 } = {}) {
  const rids = Object.keys(layers);
  const client = room.join(id, bundle(audioLine('sendonly'), vp8Rtx('sendonly', ...simulcast(...rids))));
  const encoders = rids.map((rid, index) => {
    const [width, bitrate] = layers[rid];
    return encoder(client, {
      ssrc: 10 + index,
      rtxSsrc: 20 + index,
      fps,
      rid,
      width,
      bitrate,
      layered: true,
    });
  });
  room.network.every(200, () => {
    const changes = room.eventsOf('encoding.changed').filter(({ leg }) => leg === id);
    for (const each of encoders)
      each.active = changes.findLast(({ rid }) => rid === each.rid)?.active ?? true;
  });
  voice(client, 2);
  return client;
}
