// npm run bench -- congestion [--runs 3]. See docs/congestion.md.
import { mkdirSync, writeFileSync } from 'node:fs';
import { LINKS, runBadLink } from './bad-links.ts';
import {
  isAudio,
  isPadding,
  isVideo,
  mean,
  RMCAT,
  runCoupled,
  runLayers,
  runRmcat,
  videos,
} from './cases.ts';
import { plot } from './plot.ts';

const PLOTS = new URL('../../../docs/congestion/', import.meta.url);

const percent = (digits) => (value) => `${(100 * value).toFixed(digits)}%`;
const ms = (value) => `${value.toFixed(1)} ms`;
const seconds = (value) => `${value.toFixed(1)} s`;

/** A figure: its name, how to read it from a run and to print it, and its target, if it has one. */
const figure = (name, read, print) => ({
  shown: { name, read, print },
  atLeast: (limit) => ({ name, read, print, target: `≥ ${print(limit)}`, meets: (value) => value >= limit }),
  atMost: (limit) => ({ name, read, print, target: `≤ ${print(limit)}`, meets: (value) => value <= limit }),
  below: (limit) => ({ name, read, print, target: `< ${print(limit)}`, meets: (value) => value < limit }),
  near: (goal) => ({
    name,
    read,
    print,
    target: `${print(goal)} ± 2`,
    meets: (value) => Math.abs(value - goal) <= 0.02,
  }),
});
const used = figure('used', (run) => run.used, percent(1));
const jain = figure(
  'Jain',
  (run) => run.jain,
  (value) => value.toFixed(3),
);
const roundTrip = figure('RTT', (run) => run.roundTrip, ms);
const queuing = figure('median queuing', (run) => run.queuing, ms);
const loss = figure('loss', (run) => run.loss, percent(2));
const share = (name, index) => figure(name, (run) => run.shares[index], percent(1));
const fitted = figure('on a fitting layer after', (run) => run.fitted, seconds);
const recovered = figure('on the top layer after', (run) => run.recovered, seconds);

const frozen = figure('frozen', (run) => run.frozen, percent(1));
const lines = figure('lines', (run) => run.lines, Math.round);
const firstPicture = figure('first picture', (run) => run.firstPicture, seconds);
const audioLoss = figure('audio loss', (run) => run.audioLoss, percent(1));

const numbered = (packets) =>
  packets.map((each, index) => [packets.length > 1 ? `video ${index + 1}` : 'video', each]);
const coupledFlows = ({ flows }) => ({
  ...Object.fromEntries(numbered(flows.slice(0, -1))),
  data: flows.at(-1),
});
const mediaFlows = ({ log }) => Object.fromEntries(numbered(videos(log)));
const layerFlows = ({ log }) => ({
  video: log.filter(isVideo),
  padding: log.filter(isPadding),
  audio: log.filter(isAudio),
});

const coupled = (title, file, options, figures) => ({
  ...{ title, file, figures, flows: coupledFlows },
  run: (seed) => runCoupled({ rate: 2e6, ...options, seed }),
});
const rmcat = (
  section,
  variant,
  file,
  options,
  figures = [used.atLeast(0.85), queuing.atMost(30), loss.below(0.01)],
) => ({
  ...{ title: `RFC 8867 §${section}${variant}`, file, figures, flows: mediaFlows },
  run: (seed) => runRmcat(RMCAT[section], { ...options, seed }),
});

const badLink = (name, title, mostFrozen, leastLines, ...more) => ({
  title,
  figures: [frozen.atMost(mostFrozen), lines.atLeast(leastLines), firstPicture.atMost(1), ...more],
  run: (seed) => runBadLink(LINKS[name], { seed }),
});

const CASES = [
  coupled('2 Mbit/s, media and data, FSEv2', 'coupled', {}, [
    jain.atLeast(0.99),
    used.atLeast(0.95),
    roundTrip.atMost(120),
  ]),
  coupled('The same at a round trip of 20 ms', undefined, { delay: 10 }, [
    jain.atLeast(0.99),
    used.shown,
    roundTrip.shown,
  ]),
  coupled('2 Mbit/s, media and data, uncoupled', 'uncoupled', { coupling: 'active' }, [
    jain.shown,
    used.shown,
    roundTrip.shown,
  ]),
  coupled('2 Mbit/s, priorities 2:1', undefined, { priority: 2 }, [
    share('media', 0).near(0.66),
    share('data', 1).near(0.34),
    used.atLeast(0.93),
  ]),
  coupled('4 Mbit/s, priorities 1.5:1.5:1', 'priorities', { rate: 4e6, media: 2, priority: 1.5 }, [
    ...[share('media', 0).near(0.37), share('media', 1).near(0.37), share('data', 2).near(0.27)],
    used.atLeast(0.93),
  ]),
  rmcat('5.1', '', 'rfc8867-5.1', {}),
  rmcat('5.1', ', transport-cc', undefined, { feedback: 'transport-cc' }),
  rmcat('5.2', '', 'rfc8867-5.2', {}),
  rmcat('5.4', '', 'rfc8867-5.4', {}),
  rmcat('5.1', ', marking above 20 ms', undefined, { path: { markAbove: 20 } }, [
    loss.below(0.001),
    used.shown,
    queuing.shown,
  ]),
  rmcat('5.1', ', up to 30 ms of jitter', undefined, { path: { jitter: 30 } }, [used.shown, loss.shown]),
  {
    ...{ title: 'Simulcast, 3 Mbit/s to 400 kbit/s and back', file: 'layers', flows: layerFlows },
    figures: [fitted.atMost(3), recovered.atMost(15)],
    run: (seed) => runLayers({ seed }),
  },
  badLink('loss-5', '5% random loss', 0.01, 500),
  badLink('bursts-10', '10% loss, in bursts of three', 0.05, 260),
  badLink('uplink-10', "10% loss on the publisher's link", 0.05, 260),
  badLink('policed', 'A policer of 800 kbit/s', 0.03, 260, audioLoss.atMost(0.005)),
  badLink('shallow', '1 Mbit/s with a queue of 10 ms', 0.03, 260, audioLoss.shown),
  badLink('cellular', '450 to 2500 kbit/s, changing every 5 s, with a queue of 800 ms', 0.02, 300),
  badLink('narrow', '600 kbit/s', 0.01, 260),
  badLink('wifi', '5 Mbit/s with 1% loss, and a stall of 120 ms each second', 0.01, 500),
];

/** Prints the mean of `runs` seeds against each target, and plots the first. Returns whether all were met. */
export function benchCongestion(runs) {
  mkdirSync(PLOTS, { recursive: true });
  console.log(`Simulated: 100 ms round trip, 300 ms queue; means of ${runs} seeds.\n`);
  console.log('| Case | Measured (target) |\n|---|---|');
  let met = true;
  for (const { title, file, figures, flows, run } of CASES) {
    const readings = Array.from({ length: runs }, (_, index) => {
      const result = run(index + 1);
      if (file && index === 0)
        writeFileSync(new URL(`${file}.svg`, PLOTS), plot(title, result, flows(result)));
      return figures.map(({ read }) => read(result));
    });
    const cells = figures.map(({ name, print, target, meets }, index) => {
      const value = mean(readings.map((each) => each[index]));
      if (!target) return `${name} ${print(value)}`;
      met &&= meets(value);
      return `${name} ${print(value)} (${target}${meets(value) ? '' : ', MISSED'})`;
    });
    console.log(`| ${title} | ${cells.join('; ')} |`);
  }
  return met;
}
