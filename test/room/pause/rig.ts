import { Drops } from '../../../src/base/drops.ts';
import { Meter } from '../../../src/base/meter.ts';
import { Consensus } from '../../../src/room/pause/consensus.ts';
import { PauseGate } from '../../../src/room/pause/gate.ts';
import { readPauseMessages } from '../../../src/room/pause/messages.ts';
import { ModelReceiver, ModelSender } from '../../support/pause-endpoints.ts';
import { seededRandom } from '../../support/random.ts';
import { TestTimeline } from '../../support/timeline.ts';

export const WEIR = 0x0e0e0e0e;
export const STREAM = 0xf0000001;
export const DELAY = 10;

/** Gates and consensuses between model endpoints, over links that can lose and reorder RTCP. */
export class Rig {
  timeline = new TestTimeline(1_000_000);
  meter = new Meter();
  loss = 0;
  jitter = 0;
  /** How many of the next RTCP packets are lost. */
  loseNext = 0;
  nextSsrc = 0xa0;

  constructor(seed = 1) {
    this.random = seededRandom(seed);
  }

  run(ms) {
    const end = this.timeline.now + ms;
    while (this.timeline.next <= end) this.timeline.advance(this.timeline.next);
    this.timeline.advance(end);
  }

  later(deliver) {
    this.timeline.timer(deliver).after(DELAY + this.jitter * this.random());
  }

  carry(deliver) {
    if (this.loseNext > 0) this.loseNext--;
    else if (this.random() >= this.loss) this.later(deliver);
  }

  /** One leg: Weir's view of it, and the way to and from the endpoints on it. */
  leg({ dialect = 'rfc7728', nowait = true, config = 1, ...overrides }, receive) {
    const { timeline, meter, random } = this;
    const endpoints = [];
    const peer = {
      ...{ timeline, meter, random, drops: new Drops(meter), ssrc: WEIR, endpoints: 1 },
      ...{ roundTrip: 2 * DELAY, ditherMax: 0, reportInterval: 1000 },
      pauseDialect: dialect === 'draft' ? 'draft' : 'rfc7728',
      sendFeedback: ([packet]) => this.carry(() => endpoints.map((endpoint) => endpoint.receive(packet))),
      ...overrides,
    };
    const format = {
      feedback: dialect === 'tmmbr' ? ['ccm tmmbr'] : [],
      pause: dialect === 'rfc7728' || dialect === 'draft' ? { config, nowait } : undefined,
    };
    const deliver = (packet) => readPauseMessages(packet, peer).map(receive);
    const link = { timeline, dialect, send: (packet) => this.carry(() => deliver(packet)) };
    return { peer, format, endpoints, deliver, link };
  }

  /** A sender of a packet every 20 ms, and the consensus on its stream. */
  source({ ssrc = STREAM, sender: senderOptions = {}, ...options } = {}) {
    const leg = this.leg(options, (message) => consensus.receive(message));
    const sender = new ModelSender({ ...leg.link, ssrc, ...senderOptions });
    leg.endpoints.push(sender);
    const source = { ...leg, ssrc, sender, routes: new Set(), states: [], lastRtpAt: this.timeline.now };
    source.onConsensusChange = () => {
      source.states.push(consensus.state);
      for (const { gate } of source.routes) gate.setLocalPause(consensus.state === 'sender-paused');
    };
    const consensus = new Consensus(leg.peer, source);
    const arrive = (sequence) => {
      source.lastRtpAt = this.timeline.now;
      if (consensus.expectsSilence) consensus.onRtp(sequence);
      source.onRtp?.();
      for (const route of source.routes) route.forward();
    };
    const clock = this.timeline.timer(() => {
      clock.after(20);
      if (!sender.playing) return;
      const sequence = ++sender.lastSequence;
      this.later(() => arrive(sequence));
    });
    clock.after(20);
    return Object.assign(source, { consensus });
  }

  /** A leg that takes the source's stream. */
  route(source, options = {}) {
    const leg = this.leg(options, (message) => gate.receive(message));
    const route = { ...leg, ssrc: source.ssrc, lastSequence: 0 };
    route.onGateChange = () => source.consensus.vote(route, gate.wanted);
    const gate = new PauseGate(leg.peer, route);
    route.addReceiver = () => {
      const receiver = new ModelReceiver({ ...leg.link, ssrc: this.nextSsrc++, target: source.ssrc });
      leg.peer.endpoints = leg.endpoints.push(receiver);
      gate.memberJoined();
      return receiver;
    };
    route.forward = () => {
      if (!gate.open) return;
      route.lastSequence++;
      this.later(() => leg.endpoints.map((receiver) => receiver.onRtp()));
    };
    route.remove = () => {
      source.routes.delete(route);
      route.receiver.stop();
      gate.close();
      source.consensus.vote(route, false);
    };
    Object.assign(route, { gate, receiver: route.addReceiver() });
    source.routes.add(route);
    gate.setLocalPause(source.consensus.state === 'sender-paused');
    route.onGateChange();
    return route;
  }

  /** Whether RTP reaches the receiver over the next 200 ms. */
  flows(receiver) {
    this.run(100);
    const before = receiver.lastRtpAt;
    this.run(100);
    return receiver.lastRtpAt > before;
  }
}
