import {
  CCFB,
  giveFeedback,
  joinFollower,
  joinSimulcast,
  joinViewer,
  LAYERS,
  tap,
} from '../../support/sim-congestion.ts';
import { SimRoom } from '../../support/sim-room.ts';
import { readVp8, vp8Rtx } from '../../support/sim-video.ts';
import { data, joinWebRtc } from '../../support/sim-webrtc.ts';

const VIDEO = 96;
const RTX = 97;
const AUDIO = 111;
/** A source at its most, with audio and all headers: 1.5 Mbit/s in 180 packets a second, and 20 kbit/s in 50. */
const SOURCE_MOST = 1_520_000 + 230 * 8 * 40;

export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const mean = (values) => sum(values) / values.length;
export const quantile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.floor(share * (values.length - 1))];

const isRtp = ({ bytes }) => bytes[0] >> 6 === 2 && (bytes[1] < 192 || bytes[1] > 223);
const carries = (type) => (packet) => isRtp(packet) && (packet.bytes[1] & 0x7f) === type;
export const isVideo = carries(VIDEO);
export const isAudio = carries(AUDIO);
export const isPadding = carries(RTX);

/** Each video's packets, in the order that the videos began. */
export function videos(log) {
  const bySsrc = new Map();
  for (const packet of log.filter(isVideo)) {
    const ssrc = packet.bytes.readUInt32BE(8);
    if (!bySsrc.has(ssrc)) bySsrc.set(ssrc, []);
    bySsrc.get(ssrc).push(packet);
  }
  return [...bySsrc.values()];
}

export const deliveredBits = (packets) => sum(packets.map(({ bits, dropped }) => (dropped ? 0 : bits)));

/** RFC 8867 §5.1, §5.2 and §5.4. `capacity` is Mbit/s by the second it starts at; `starts` are the sources'. */
export const RMCAT = {
  '5.1': { seconds: 100, capacity: { 0: 1, 40: 2.5, 60: 0.6, 80: 1 }, starts: [0] },
  '5.2': { seconds: 125, capacity: { 0: 4, 25: 2, 50: 3.5, 75: 1, 100: 2 }, starts: [0, 0] },
  '5.4': { seconds: 120, capacity: { 0: 3.5 }, starts: [0, 20, 40] },
};

/** Runs one of `RMCAT`. `path` has more settings for the bottleneck. Padding does not count as use. */
export function runRmcat({ seconds, capacity, starts }, { seed = 1, feedback = 'ccfb', path = {} } = {}) {
  const room = new SimRoom({ mode: 'sfu', seed });
  const attributes = path.markAbove ? ['ecn-capable-rtp: leap'] : [];
  const viewer = joinViewer(room, 'viewer', feedback, { attributes });
  const capacities = [];
  const log = tap(room.network, viewer.downlink.set(path), { rate: () => capacities.at(-1) });
  let usable = 0;
  for (let second = 0; second < seconds; second++) {
    capacities.push(1e6 * capacity[second] || capacities.at(-1));
    viewer.downlink.set({ rate: capacities.at(-1) });
    for (const [index, start] of starts.entries()) if (start === second) joinFollower(room, `source${index}`);
    usable += Math.min(capacities.at(-1), SOURCE_MOST * starts.filter((start) => start <= second).length);
    room.run(1000);
    viewer.clear();
  }
  const media = log.filter((packet) => isVideo(packet) || isAudio(packet));
  const queued = media.flatMap(({ queued }) => queued ?? []);
  const paced = viewer.stats().drops['pacer-overflow'] ?? 0;
  return {
    log,
    capacities,
    used: deliveredBits(media) / usable,
    queuing: quantile(queued, 0.5),
    queuing95: quantile(queued, 0.95),
    loss: (media.filter(({ dropped }) => dropped).length + paced) / (media.length + paced),
  };
}

const DATA_STARTS = 10;

/**
 * The coupling paper's experiment: `media` videos from the start, and from the tenth second a bulk transfer on a data
 * channel, to one WebRTC leg. As there, the figures are of the time in which all flows run.
 */
export function runCoupled({
  rate,
  media = 1,
  priority = 1,
  coupling = 'fsev2',
  seconds = 120,
  seed = 1,
  delay = 50,
}) {
  const room = new SimRoom({ mode: 'sfu', seed });
  const options = { congestion: { coupling, priority: { video: priority, data: 1 } } };
  const slots = Array.from({ length: media }, () => vp8Rtx('recvonly', ...CCFB));
  const viewer = joinWebRtc(room, 'viewer', [...slots, data()], { options });
  const uploader = joinWebRtc(room, 'uploader');
  giveFeedback(viewer, 'ccfb');
  viewer.uplink.set({ delay });
  viewer.downlink.set({ delay, rate });
  room.run(1500);
  const [upload, download] = [uploader.open('bulk'), viewer.open('bulk')];
  download.onMessage = () => {};
  room.run(1000);

  const log = tap(room.network, viewer.downlink, { delay, rate: () => rate });
  for (let index = 0; index < media; index++) joinFollower(room, `source${index}`, { audio: false });
  for (let second = 0; second < seconds; second++) {
    if (second === DATA_STARTS) upload.flood();
    room.run(1000);
    viewer.clear();
  }
  const flows = [...videos(log), log.filter(isData)];
  // What is still queued at the end has not been delivered.
  const counts = ({ time, queued = 0 }) => time >= 1000 * DATA_STARTS && time + queued < 1000 * seconds;
  const shared = flows.map((packets) => packets.filter(counts));
  const rates = shared.map((packets) => deliveredBits(packets) / (seconds - DATA_STARTS));
  const trips = shared
    .slice(0, media)
    .flat()
    .filter(({ dropped }) => !dropped);
  return {
    log,
    flows,
    capacities: Array(seconds).fill(rate),
    shares: rates.map((each) => each / sum(rates)),
    jain: sum(rates) ** 2 / (rates.length * sum(rates.map((each) => each ** 2))),
    used: sum(rates) / rate,
    roundTrip: 2 * delay + mean(trips.map(({ queued, bits }) => queued + (1000 * bits) / rate)),
  };
}

/** DTLS application data. */
function isData({ bytes }) {
  return bytes[0] === 23;
}

/** A simulcast call whose viewer's link falls to 400 kbit/s at `falls` and recovers at `recovers`, in seconds. */
export function runLayers({
  seed = 1,
  feedback = 'transport-cc',
  falls = 10,
  recovers = 40,
  seconds = 60,
  ...viewing
}) {
  const room = new SimRoom({ mode: 'sfu', seed });
  const viewer = joinViewer(room, 'viewer', feedback, viewing);
  const capacities = Array.from({ length: seconds }, (_, at) =>
    at >= falls && at < recovers ? 400_000 : 3e6,
  );
  const start = room.network.now;
  const log = tap(room.network, viewer.downlink, {
    rate: () => capacities[Math.floor((room.network.now - start) / 1000)],
  });
  const pictures = [];
  viewer.feedback.onRtp = (packet) => {
    const width = packet.payloadType === VIDEO && readVp8(packet).width;
    if (width && width !== pictures.at(-1)?.width)
      pictures.push({ width, second: (packet.time - start) / 1000 });
  };
  joinSimulcast(room, 'publisher');
  for (const rate of capacities) {
    viewer.downlink.set({ rate });
    room.run(1000);
    viewer.clear();
  }
  const [top] = LAYERS.h;
  const after = (second, test) =>
    (pictures.find((each) => each.second > second && test(each.width))?.second ?? Number.POSITIVE_INFINITY) -
    second;
  return {
    room,
    viewer,
    log,
    capacities,
    pictures,
    fitted: after(falls, (width) => width < top),
    recovered: after(recovers, (width) => width === top),
  };
}
