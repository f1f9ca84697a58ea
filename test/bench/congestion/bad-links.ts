import { joinSimulcast, joinViewer } from '../../support/sim-congestion.ts';
import { PLAYOUT_DELAY, play } from '../../support/sim-player.ts';
import { SimRoom } from '../../support/sim-room.ts';
import { isAudio, mean, quantile, sum } from './cases.ts';

/** What Chromium sends of a 960×540 camera, by RID: lines (in place of the width) and bit/s. */
const CAMERA = { layers: { l: [135, 140_000], m: [270, 420_000], h: [540, 1_150_000] }, fps: 20 };
const CELLULAR = [2500, 900, 1600, 450, 2000, 700];
const WARM_UP_MS = 3000;
/** A longer gap between pictures counts as frozen. */
const FREEZE_MS = 250;

/** The viewer's link, or with `publisher` the publisher's, as settings of a `SimPath`. `rate` may follow the second. */
export const LINKS = {
  'loss-5': { loss: 0.05 },
  'bursts-10': { loss: 0.1, burst: 3 },
  policed: { rate: 800_000, bucket: 200 },
  shallow: { rate: 1_000_000, queue: 10 },
  'uplink-10': { loss: 0.1, publisher: true },
  cellular: { rate: (second) => 1000 * CELLULAR[Math.floor(second / 5) % CELLULAR.length], queue: 800 },
  narrow: { rate: 600_000 },
  wifi: { rate: 5e6, loss: 0.01, stall: { every: 1000, ms: 120 } },
};

/**
 * A viewer joins a simulcast call over a link of 80 ms round trip, whose loss strikes both ways. Apart from
 * `firstPicture`, the figures leave out the first three seconds. `each` is called before every second.
 */
export function runBadLink(
  { publisher: isUplink, rate = Number.POSITIVE_INFINITY, ...link },
  { seed = 1, seconds = 30, feedback = 'transport-cc', options, viewing, each } = {},
) {
  const room = new SimRoom({ mode: 'sfu', seed, options });
  const publisher = joinSimulcast(room, 'publisher', CAMERA);
  for (const path of [publisher.uplink, publisher.downlink]) path.set({ delay: isUplink ? 40 : 5 });
  room.run(2000);

  const viewer = joinViewer(room, 'viewer', feedback, { attributes: [PLAYOUT_DELAY], options: viewing });
  const shown = play(viewer);
  viewer.downlink.set({ delay: 40 });
  viewer.uplink.set({ delay: 40, ...(!isUplink && { loss: link.loss ?? 0, burst: link.burst ?? 1 }) });
  const path = (isUplink ? publisher.uplink : viewer.downlink).set({ queue: 200, ...link });
  const start = room.network.now;
  const log = [];
  const carry = viewer.downlink.carry.bind(viewer.downlink);
  viewer.downlink.carry = (packet) => {
    const out = carry(packet);
    if (packet.time >= start + WARM_UP_MS)
      log.push({ ...packet, delay: out[0] && out[0].time - packet.time - 40 });
    return out;
  };
  for (let second = 0; second < seconds + WARM_UP_MS / 1000; second++) {
    path.set({ rate: typeof rate === 'function' ? rate(second) : rate });
    each?.({ second, room, viewer });
    room.run(1000);
    viewer.clear();
    publisher.clear();
  }

  const counted = shown.filter(({ time }) => time > start + WARM_UP_MS);
  const times = [start + WARM_UP_MS, ...counted.map(({ time }) => time), room.network.now];
  const gaps = times.slice(1).map((time, index) => time - times[index]);
  const lostShare = (packets) => packets.filter(({ delay }) => delay === undefined).length / packets.length;
  return {
    ...{ room, viewer, log, shown, start },
    firstPicture: ((shown[0]?.time ?? Number.POSITIVE_INFINITY) - start) / 1000,
    frozen: sum(gaps.filter((gap) => gap > FREEZE_MS)) / (1000 * seconds),
    longestFreeze: Math.max(...gaps) / 1000,
    lines: mean(counted.map(({ width }) => width)),
    fps: counted.length / seconds,
    loss: lostShare(log),
    audioLoss: lostShare(log.filter(isAudio)),
    queuing95: quantile(
      log.flatMap(({ delay }) => delay ?? []),
      0.95,
    ),
  };
}
