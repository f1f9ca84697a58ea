import { ModelSender, pauseMessage, pausePacket, tmmbrPacket } from '../../support/pause-endpoints.ts';
import { ECN, line } from '../../support/sim-room.ts';
import { Observer } from './observer.ts';

/** Endpoints send one packet per tick, and report every `TICKS_PER_REPORT`. */
export const TICK = 40;
const TICKS_PER_REPORT = 25;
const ECT0 = 2;
const NO_TIMERS = { timer: () => ({ after() {}, cancel() {} }) };
const PAUSE_TOKENS = { rfc7728: 'ccm pause nowait', draft: 'ccm pause', tmmbr: 'ccm tmmbr' };

/**
 * An audio endpoint that follows RFC 3550, 6679 and 7728. It outlives Weir's restarts, never resets a
 * counter, and sends a request only until it is obeyed, so that whatever Weir forgets stays forgotten.
 */
export class Endpoint {
  direction = 'sendrecv';
  payloadTypes = [0, 8];
  options = {};
  /** While it is cut off, nothing that it sends or is sent arrives. */
  cutOff = false;
  /** How many of its next RTP packets are lost on the way to Weir, and from Weir. */
  lose = { up: 0, down: 0 };
  /** How many of the next marked packets from Weir are marked CE on the way. */
  congest = 0;
  packets = 0;
  /** The pause requests under way and the PauseIDs, by the SSRC that they are about. */
  #requests = new Map();
  #pauseIds = new Map();
  #ticks = 0;

  /** `traits` are `dialect`, `ecn`, `ptime`, `firstSequence`, and `repeatsBlocks` about silent streams. */
  constructor(number, traits, fault) {
    Object.assign(this, traits, { number, id: `e${number}`, ssrc: 0x1000 + number });
    const { ssrc, dialect } = this;
    this.observer = new Observer(this, (text) => fault(`${this.id}: ${text}`));
    this.sender = new ModelSender({
      timeline: NO_TIMERS,
      ssrc,
      dialect,
      send: (packet) => this.#say(packet),
    });
    this.sender.lastSequence = traits.firstSequence - 1;
    if (dialect === 'draft') this.options.pauseDialect = 'draft';
  }

  get media() {
    const token = PAUSE_TOKENS[this.dialect];
    const attributes = [
      token && `rtcp-fb:* ${token}`,
      this.ptime && `ptime:${this.ptime}`,
      ...(this.ecn ? ECN : []),
    ];
    const head = `audio PORT RTP/AVPF ${this.payloadTypes.join(' ')}`;
    return line(head, 'rtcp-mux', this.direction, ...attributes.filter(Boolean));
  }

  get maySend() {
    return this.direction === 'sendrecv' || this.direction === 'sendonly';
  }

  get mayReceive() {
    return this.direction === 'sendrecv' || this.direction === 'recvonly';
  }

  /** Uses a client of a `SimRoom` as its socket. */
  attach(client) {
    this.client = client;
    for (const path of [client.uplink, client.downlink]) path.set({ delay: 5 });
    client.onRtp = (packet) => this.#onRtp(packet);
    client.onRtcp = ({ packets }) => this.cutOff || this.#onRtcp(packets);
  }

  tick() {
    this.client.clear();
    this.#ticks++;
    if (this.maySend && this.sender.playing) this.#sendRtp();
    if ((this.#ticks + this.number) % TICKS_PER_REPORT === 0) this.#report();
    if (this.#ticks % 10 === 0) for (const ssrc of this.#requests.keys()) this.#repeatRequest(ssrc);
  }

  /** Asks Weir to pause or resume the stream `ssrc`. */
  request(ssrc, paused) {
    if (this.dialect === 'draft') this.#pauseIds.set(ssrc, (this.#pauseIds.get(ssrc) ?? 0) + 1);
    this.#requests.set(ssrc, { paused, triesLeft: 4 });
    this.#repeatRequest(ssrc);
  }

  #repeatRequest(ssrc) {
    const request = this.#requests.get(ssrc);
    const { paused } = request;
    const id = this.#pauseIds.get(ssrc) ?? 0;
    if (--request.triesLeft === 0) this.#requests.delete(ssrc);
    if (this.dialect === 'tmmbr') this.#say(tmmbrPacket(this.ssrc, ssrc, paused ? 0 : 500_000));
    else this.#say(pausePacket(this.dialect, this.ssrc, paused ? 'PAUSE' : 'RESUME', ssrc, id));
  }

  #sendRtp() {
    const sequence = ++this.sender.lastSequence;
    this.packets++;
    if (this.cutOff || (this.lose.up > 0 && this.lose.up--)) return;
    // A loud constant, which names the sender in either codec.
    const payload = Buffer.alloc(8 * TICK, 0x20 + this.number);
    const fields = { ssrc: this.ssrc, payloadType: this.payloadTypes[0], timestamp: this.#ticks * 8 * TICK };
    this.client.sendRtp({ ...fields, sequence: sequence & 0xffff, payload }, this.ecn ? ECT0 : 0);
  }

  #report() {
    this.observer.noteSending(this.maySend && this.sender.playing && !this.cutOff);
    if (this.cutOff) return;
    const { ssrc, packets, client } = this;
    const { blocks, entries } = this.observer.report();
    const ntp = { seconds: 3.9e9 + Math.floor((this.#ticks * TICK) / 1000), fraction: 0 };
    const info = { ntp, timestamp: this.#ticks * 8 * TICK, packets, octets: packets * 8 * TICK };
    const report = packets > 0 ? { type: 'sr', ssrc, ...info, blocks } : { type: 'rr', ssrc, blocks };
    const summary = this.ecn ? [{ type: 'xr', ssrc, blocks: [{ type: 'ecn-summary', entries }] }] : [];
    client.sendRtcp(report, client.cname(ssrc), ...summary);
  }

  #say(packet) {
    if (!this.cutOff) this.client.report(this.ssrc, [], packet);
  }

  #onRtp(packet) {
    if (this.cutOff || (this.lose.down > 0 && this.lose.down--)) return;
    const ecn = packet.ecn !== 0 && this.congest > 0 && this.congest-- ? 3 : packet.ecn;
    this.observer.onRtp({ ...packet, ecn });
  }

  #onRtcp(packets) {
    this.observer.onRtcp(packets);
    for (const packet of packets) {
      const message = pauseMessage(this.dialect, packet);
      if (['PAUSE', 'RESUME', 'TMMBR'].includes(message?.type)) this.sender.receive(packet);
      const told = message?.type === 'PAUSED' || message?.type === 'REFUSED';
      if (told && this.dialect === 'rfc7728') this.#pauseIds.set(message.target, message.id);
    }
  }
}
