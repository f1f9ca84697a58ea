import { seededRandom } from '../../support/random.ts';
import { key, star } from '../../support/sim-cascade.ts';
import { Endpoint } from './endpoint.ts';
import { TICK } from './media.ts';

const MAX_ENDPOINTS = 4;
/** The time that the room is given after each event, before it is judged. */
const SETTLE_MS = 3000;
const DOWNTIME_MS = 2000;
const CRASH_MS = 400;
const RECOVERY_MS = 90_000;
const OUTAGE_MS = 32_000;
/** The longest that a packet waits in the pacer. */
const PACER_MS = 2000;
/** In a rush, a sender gets through half of the sequence numbers at this many packets a tick. */
const RUSH = 128;

/**
 * Plays a random story of calls, holds, pauses and restarts. The events depend on the seed alone, so the
 * same story can be played on one relay and spread over three. Returns the `faults` that endpoints saw, the
 * `events`, and a `transcript` of who heard whom after each. A `plot` names the events, and `traits` are
 * given to every endpoint.
 */
export function play({ plot = Array(25).fill(undefined), ...setting }) {
  const story = new Story(setting);
  for (const name of ['join', 'join', 'join', ...plot]) if (story.faults.length === 0) story.step(name);
  return story;
}

class Story {
  faults = [];
  events = [];
  transcript = [];
  endpoints = [];
  /** The pauses in force, by receiver and source: `{ ssrc, by, certain }`. */
  #pauses = new Map();
  /** The TMMBR limits in force, likewise: `{ receiver, ssrc, bitrate }`. */
  #limits = new Map();
  #joined = 0;
  #keys = 10;

  constructor({ mode, kind, seed, spread, traits }) {
    Object.assign(this, { mode, kind, spread, traits, random: seededRandom(seed) });
    this.cascade = star(mode, { seed, linked: spread, storing: 5, options: { mixedSpeakers: 15 } });
  }

  step(name = this.#pick(EVENTS)) {
    const [one, other] = [this.#pick(this.endpoints), this.#pick(this.endpoints)];
    const detail = this[name](one, other, this.random());
    this.events.push(`${name} ${detail ?? 'skipped'}`);
    this.#run(SETTLE_MS);
    if (LOSSY.includes(name)) this.#recover();
    this.#judge();
  }

  join(_one, _other, chance) {
    const traits = {
      dialect: this.#pick(['rfc7728', 'rfc7728', 'tmmbr', 'draft', 'none']),
      ecn: this.random() < 0.75,
      tmmbr: this.random() < 0.7,
      secure: this.random() < 0.5,
      subsession: this.mode === 'translator' && this.random() < 0.4,
      ptime: this.kind === 'audio' ? this.#pick([0, 0, 0, 20, 80]) : 0,
      repeatsBlocks: chance < 0.5,
      // Each stream wraps within its first 40 s.
      firstSequence: 65_535 - Math.floor(1000 * this.random()),
      ...this.traits,
    };
    if (this.endpoints.length === MAX_ENDPOINTS) return undefined;
    const number = this.#joined++;
    const endpoint = new Endpoint(number, { ...traits, kind: this.kind, mostLost: 0 }, (text) =>
      this.faults.push(text),
    );
    endpoint.attach(this.#relayOf(endpoint).join(endpoint.id, endpoint.media, { options: endpoint.options }));
    this.endpoints.push(endpoint);
    return `${endpoint.id} ${JSON.stringify(traits)}`;
  }

  leave(one) {
    if (this.endpoints.length <= 2) return undefined;
    one.client.leave();
    this.endpoints = this.endpoints.filter((each) => each !== one);
    return one.id;
  }

  hold(one, _other, chance) {
    one.direction =
      one.direction === 'sendrecv'
        ? ['inactive', 'sendonly', 'recvonly'][Math.floor(3 * chance)]
        : 'sendrecv';
    one.client.renegotiate(one.media);
    return `${one.id} ${one.direction}`;
  }

  holdAll() {
    for (const each of this.endpoints) if (each.direction === 'sendrecv') this.hold(each, each, 0);
    return 'all';
  }

  /** Ends every hold, mute and unsubscription, so that what they left behind shows. */
  retrieve() {
    for (const each of this.endpoints) {
      each.direction = 'sendrecv';
      each.client.renegotiate(each.media);
      this.#set(each, { mute: false, subscribe: 'all' });
      each.sender.setLocalPause(false);
      this.#run(2 * TICK);
    }
    return 'all';
  }

  changeCodec(one) {
    one.source.payloadTypes.reverse();
    one.client.renegotiate(one.media);
    return one.id;
  }

  mute(one) {
    this.#set(one, { mute: !one.options.mute });
    return `${one.id} ${one.options.mute}`;
  }

  subscribe(one, other) {
    this.#set(one, { subscribe: Array.isArray(one.options.subscribe) ? 'all' : [other.id] });
    return `${one.id} ${one.options.subscribe}`;
  }

  /** Has a receiver pause a source that it hears, or resume one that it has paused. */
  pause(one, other, chance) {
    const name = this.#keyOf(one, other);
    const paused = !this.#pauses.has(name);
    const { ssrc } = this.#pauses.get(name) ?? this.#heard(one, other) ?? {};
    if (!ssrc || !this.#isRouted(one, other) || this.#pauses.get(name)?.certain === false) return undefined;
    const by = one.dialect === 'none' || chance < 0.3 ? 'api' : one.dialect;
    if (by === 'api') one.client.room.rooms.setRoutePaused('room', one.id, ssrc, paused);
    else one.request(ssrc, paused);
    if (by === 'tmmbr') this.#limits.delete(name);
    if (paused) this.#pauses.set(name, { ssrc, by, certain: true });
    else this.#pauses.delete(name);
    return `${one.id} ${paused ? 'pauses' : 'resumes'} ${other.id} by ${by}`;
  }

  /** Has everyone pause one source, so that Weir pauses its sender. */
  pauseAll(_one, other, chance) {
    const listeners = this.endpoints.filter((each) => !this.#pauses.has(this.#keyOf(each, other)));
    return listeners.flatMap((each) => this.pause(each, other, chance) ?? []).join(', ');
  }

  /** Has a receiver limit a source that it hears, to more than that needs. */
  limit(one, other, chance) {
    const { ssrc } = this.#heard(one, other) ?? {};
    if (!ssrc || !one.tmmbr) return undefined;
    const bitrate = 2 ** 17 * (2 + Math.floor(8 * chance));
    other.limitedBy.clear();
    one.limit(ssrc, bitrate);
    this.#run(200);
    if (this.mode !== 'translator')
      this.#limits.set(this.#keyOf(one, other), { receiver: one, ssrc, bitrate });
    else if (other.tmmbr && ![...other.limitedBy.values()].includes(bitrate))
      this.faults.push(`the limit of ${one.id} did not reach ${other.id}`);
    return `${one.id} ${other.id} ${bitrate}`;
  }

  lose(one, _other, chance) {
    if (!one.maySend || !one.sender.playing) return undefined;
    const up = chance < 0.5 ? 3 : 0;
    Object.assign(one, { lose: { up, down: 3 }, congest: { up, down: 2 } });
    this.#excuse(12);
    this.#run(1000);
    Object.assign(one, { lose: { up: 0, down: 0 }, congest: { up: 0, down: 0 } });
    return one.id;
  }

  /** Takes a sender through half of the sequence numbers, so that Weir's own wrap too. */
  rush() {
    const [first] = this.endpoints;
    this.#run((2 ** 15 / RUSH) * TICK, (each) => (each === first ? RUSH : 1));
    return first.id;
  }

  /** Has a sender pause or resume by itself (RFC 7728 §6.4). */
  pauseSelf(one) {
    if (one.dialect !== 'rfc7728') return undefined;
    one.sender.setLocalPause(!one.sender.local);
    return `${one.id} ${one.sender.local}`;
  }

  /** Cuts an endpoint off for longer than a timeout. It then withdraws the pauses that it asked for by RTCP. */
  outage(one) {
    one.cutOff = one.hadOutage = true;
    this.#excuse(OUTAGE_MS / TICK);
    this.#run(OUTAGE_MS);
    one.cutOff = false;
    this.#excuse(OUTAGE_MS / TICK);
    // Its loss may have Weir pause its video. What is still in the pacer then arrives, and no key frame is due.
    one.observer.excuseGaps(PACER_MS / TICK);
    for (const [name, { receiver }] of this.#limits) if (receiver === one) this.#limits.delete(name);
    // Weir repeats a RESUME only once per report interval by now.
    this.#run(5000);
    for (const [name, pause] of this.#pauses) {
      if (!name.startsWith(`${one.id} `) || pause.by === 'api') continue;
      // An SSRC whose own stream is paused does not time out, so the endpoint cannot know what still holds.
      pause.certain = false;
      one.request(pause.ssrc, false);
    }
    return one.id;
  }

  remakeTrunk(_one, _other, chance) {
    this.#link(chance < 0.5 ? 1 : 2);
    this.#excuse(4);
    return chance < 0.5 ? 'east' : 'west';
  }

  /** Lets RTCP timeouts pass. */
  wait() {
    this.#run(30_000);
    return '30 s';
  }

  restart() {
    const before = this.cascade;
    this.#judgeEvents();
    for (const each of this.endpoints) each.cutOff = true;
    for (let ms = 0; ms < DOWNTIME_MS; ms += TICK) for (const each of this.endpoints) each.tick();
    this.#excuse(DOWNTIME_MS / TICK + 16);
    this.cascade = before.restarted(DOWNTIME_MS, (relays) => this.#reconnect(this.endpoints, relays));
    return 'all';
  }

  /** Kills the relay of one endpoint while it has losses and marks to report, and restores it. */
  crash(one, other, chance) {
    this.lose(one, other, chance);
    const { relays, crash } = this.cascade;
    const index = relays.indexOf(this.#relayOf(one));
    const victims = this.endpoints.filter((each) => this.#relayOf(each) === relays[index]);
    this.#judgeEvents();
    for (const each of victims) each.cutOff = true;
    const restore = crash(index);
    this.#run(CRASH_MS);
    restore();
    this.#reconnect(victims, relays);
    for (const relay of index === 0 ? [1, 2] : [index]) this.#link(relay);
    this.#excuse(CRASH_MS / TICK + 16);
    return one.id;
  }

  /** Gives congestion control, which may have paused video, the time to find the path clean again. */
  #recover() {
    if (this.#congested().length === 0) return;
    for (let ms = 0; ms < RECOVERY_MS && this.#congested().length > 0; ms += 1000) this.#run(1000);
    this.#run(SETTLE_MS);
  }

  #congested() {
    if (this.kind === 'audio') return [];
    return this.endpoints.filter(({ client }) => client.stats().congestion?.targetBitrate !== undefined);
  }

  #reconnect(endpoints, relays) {
    for (const each of endpoints) {
      each.cutOff = false;
      each.attach(this.#relayOf(each, relays).clients.get(each.id));
    }
  }

  #link(relay) {
    if (this.spread) this.cascade.link(relay, [key(this.#keys++), key(this.#keys++)]);
  }

  #heard(receiver, source) {
    const heard = receiver.observer.heard.get(source.number);
    return this.cascade.network.now - heard?.time < 500 ? heard : undefined;
  }

  #set(endpoint, options) {
    Object.assign(endpoint.options, options);
    endpoint.client.set(options);
  }

  #excuse(lost) {
    for (const each of this.endpoints) {
      each.observer.excuseGaps();
      each.mostLost += lost;
    }
  }

  #pick(choices) {
    return choices[Math.floor(this.random() * choices.length)];
  }

  #relayOf({ number }, relays = this.cascade.relays) {
    return relays[this.spread ? number % 3 : 0];
  }

  /** A mixer sends each leg one stream, so a pause of one source is a pause of all. */
  #keyOf(receiver, source) {
    return `${receiver.id} ${this.mode === 'mixer' ? 'mix' : source.id}`;
  }

  #isRouted(receiver, source) {
    const { subscribe = 'all' } = receiver.options;
    const subscribed = subscribe === 'all' || subscribe.includes(source.id);
    return (
      receiver !== source && subscribed && receiver.mayReceive && source.maySend && !this.#isSilent(source)
    );
  }

  #isSilent(source) {
    return source.options.mute || source.sender.local;
  }

  #run(ms, packetsPerTick = (_endpoint) => 1) {
    for (let elapsed = 0; elapsed < ms; elapsed += TICK) {
      for (const each of this.endpoints) each.tick(packetsPerTick(each));
      this.cascade.network.run(TICK);
      this.cascade.wire.length = 0;
    }
  }

  #judge() {
    const lines = [];
    for (const receiver of this.endpoints) {
      const heard = this.endpoints.filter((source) => this.#heard(receiver, source));
      const wanted = this.endpoints.filter(
        (source) =>
          !this.#pauseOf(receiver, source, heard.includes(source)) && this.#isRouted(receiver, source),
      );
      // A mixer sends one of the videos.
      const switches = this.mode === 'mixer' && this.kind === 'video';
      const expected =
        switches && wanted.length > 0 ? [wanted.find((each) => each === heard[0]) ?? wanted[0]] : wanted;
      const [got, owed] = [heard, expected].map(
        (sources) => sources.map(({ id }) => id).join(' and ') || 'nobody',
      );
      if (got !== owed) this.faults.push(`${receiver.id} hears ${got}, and not ${owed}`);
      if (heard.length > 0) lines.push(`${receiver.id} hears ${got}`);
      if (!receiver.sender.playing) lines.push(`${receiver.id} is paused`);
    }
    this.transcript.push(lines.join(', '));
    for (const { id } of this.#congested()) this.faults.push(`${id} is taken for congested on a clean path`);
    this.#judgeLimits();
    this.#judgeEvents();
  }

  /** A limit holds until its SSRC's BYE. */
  #judgeLimits() {
    for (const [name, { receiver, ssrc, bitrate }] of this.#limits) {
      if (!this.endpoints.includes(receiver) || !receiver.observer.streams.has(ssrc))
        this.#limits.delete(name);
      const route =
        this.#limits.has(name) && receiver.client.stats().routes.find((each) => each.ssrc === ssrc);
      if (route && route.bitrateLimit !== bitrate)
        this.faults.push(`the limit ${name} is ${route.bitrateLimit}`);
    }
  }

  /** A pause ends with its SSRC's BYE. One by RFC 7728 may also end with the source's mute (§6.4). */
  #pauseOf(receiver, source, hears) {
    const name = this.#keyOf(receiver, source);
    const pause = this.#pauses.get(name);
    if (!pause || receiver === source) return undefined;
    if (pause.by === 'rfc7728' && this.#isSilent(source) && (this.mode !== 'mixer' || this.kind === 'video'))
      pause.certain = false;
    if (!receiver.observer.streams.has(pause.ssrc) || (!pause.certain && hears)) this.#pauses.delete(name);
    return this.#pauses.get(name);
  }

  #judgeEvents() {
    for (const { leg, state, reason } of this.cascade.eventsOf('ecn.changed')) {
      const isClean = !this.endpoints.find(({ id }) => id === leg)?.hadOutage;
      if (state === 'failed' && isClean) this.faults.push(`${leg}: ECN failed on a clean path: ${reason}`);
    }
    for (const relay of this.cascade.relays) relay.events.length = 0;
  }
}

const LOSSY = ['lose', 'outage', 'crash'];
const EVENTS = [
  ...['join', 'leave', 'changeCodec', 'mute', 'subscribe', 'wait', 'lose', 'lose'],
  ...['pauseSelf', 'outage', 'remakeTrunk', 'limit', 'limit', 'crash', 'crash'],
  ...['hold', 'hold', 'hold', 'retrieve', 'retrieve', 'restart', 'restart'],
  ...['pause', 'pause', 'pause', 'pause', 'pauseAll', 'pauseAll'],
];
