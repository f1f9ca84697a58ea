// How the cost per packet grows with the number of WebRTC viewers of one publisher.
import { choosePeers } from '../choose.ts';
import { type Options, overWebRtc } from '../model.ts';
import { judge, printCosts } from '../report.ts';
import { interleave } from '../trials.ts';

const MAX_GROWTH = 1.2;
const SIZES = [60, 600];
/** A thumbnail's rate, so that 600 viewers fit in one worker: about 48,000 packets/s out. */
const VIDEO_KBPS = 200;

export default async function viewers(options: Options) {
  const { runs, warmUp, seconds = 3 } = options;
  let met = true;
  for (const [name, peer] of await choosePeers(options, ['weir'])) {
    const trials = SIZES.map((viewers) => ({
      name: `${name}, ${viewers} viewers`,
      peer,
      workload: {
        ...overWebRtc({ rooms: 1, publishers: 1, viewers, videoKbps: VIDEO_KBPS }),
        settings: { WEIR_OVERLOAD_PROTECTION: 'false' },
      },
    }));
    const [small, large] = await interleave(trials, runs, warmUp, seconds);
    printCosts('viewers', [small, large], { ratio: small });
    const grew = name === 'weir' && large.cpu / small.cpu > MAX_GROWTH;
    if (!judge([small, large], [grew && `the cost grows more than ${MAX_GROWTH}×`])) met = false;
  }
  return met;
}
