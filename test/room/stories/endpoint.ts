import { ModelSender, pauseMessage, pausePacket, tmmbrPacket } from '../../support/pause-endpoints.ts';
import { ECN, line } from '../../support/sim-room.ts';
import { SrtpEndpoint } from '../../support/srtp-endpoint.ts';
import { Camera, Microphone, TICK } from './media.ts';
import { Observer } from './observer.ts';

const TICKS_PER_REPORT = 25;
const [ECT0, CE] = [2, 3];
const NO_TIMERS = { timer: () => ({ after() {}, cancel() {} }) };
const PAUSE_TOKENS = { rfc7728: 'ccm pause nowait', draft: 'ccm pause', tmmbr: 'ccm tmmbr' };

/**
 * An endpoint that follows RFC 3550, 3711, 6679 and 7728. It outlives Weir's restarts, never resets a
 * counter, and sends a request only until it is obeyed, so that whatever Weir forgets stays forgotten.
 */
export class Endpoint {
  direction = 'sendrecv';
  options = {};
  /** While it is cut off, nothing that it sends or is sent arrives. */
  cutOff = false;
  /** How many of its next RTP packets are lost on the way to Weir, and from Weir. */
  lose = { up: 0, down: 0 };
  /** How many of its next marked packets are marked CE on the way to Weir, and from Weir. */
  congest = { up: 0, down: 0 };
  /** How many of its packets did not reach Weir, and how many reached it marked CE. */
  truth = { lost: 0, ce: 0 };
  /** The last TMMBR above zero that it was sent by each SSRC. */
  limitedBy = new Map();
  packets = 0;
  octets = 0;
  /** The pause requests under way and the PauseIDs, by the SSRC that they are about. */
  #requests = new Map();
  #pauseIds = new Map();
  #ticks = 0;

  /**
   * `traits` are `kind`, `dialect`, `tmmbr`, `ecn`, `secure`, `subsession`, `ptime`, `firstSequence`,
   * `repeatsBlocks` about silent streams, and `oneLaw`, with which Weir must transcode for half of the others.
   */
  constructor(number, traits, fault) {
    const prefix = traits.subsession ? 0x11_1110 + number : 0x10;
    Object.assign(this, traits, { number, id: `e${number}`, ssrc: 256 * prefix + number });
    this.source = new (this.kind === 'video' ? Camera : Microphone)(number);
    if (this.oneLaw) this.source.payloadTypes = [number % 2 ? 8 : 0];
    this.srtp = this.secure ? new SrtpEndpoint() : undefined;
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
      this.tmmbr && this.dialect !== 'tmmbr' && 'rtcp-fb:* ccm tmmbr',
      this.ptime && `ptime:${this.ptime}`,
      this.subsession && `ssrc-prefix: non-relay 0x${(this.ssrc >>> 8).toString(16)}`,
      this.srtp?.crypto,
      ...this.source.attributes,
      ...(this.ecn ? ECN : []),
    ];
    const head = `${this.kind} PORT RTP/${this.secure ? 'SAVPF' : 'AVPF'} ${this.source.payloadTypes.join(' ')}`;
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
    client.onRtcp = ({ packets }) => this.#onRtcp(packets);
    const { srtp, sender } = this;
    const [deliver, send] = [client.endpoint.onPacket, client.send.bind(client)];
    srtp?.trust(client.negotiation.leg.links[0].channels[0].sdes.localKey);
    client.endpoint.onPacket = (packet) => {
      const bytes = this.cutOff ? undefined : srtp ? srtp.receive(packet.bytes) : packet.bytes;
      if (bytes) deliver(Object.assign(packet, { bytes }));
    };
    if (!srtp) return;
    client.send = (bytes, ecn) =>
      send(
        bytes[1] >= 200 && bytes[1] <= 207 ? srtp.sealRtcp(bytes) : srtp.seal(bytes, sender.lastSequence),
        ecn,
      );
  }

  /** Sends a packet, or `count` of them to get to a wrap sooner, and any report that is due. */
  tick(count = 1) {
    this.client.clear();
    this.srtp?.rtp.splice(0);
    for (const fault of this.srtp?.faults.splice(0) ?? []) this.observer.fault(fault);
    this.#ticks++;
    for (let sent = 0; sent < count && this.maySend && this.sender.playing; sent++) this.#sendRtp(sent);
    if ((this.#ticks + this.number) % TICKS_PER_REPORT === 0) this.#report();
    if (this.#ticks % 10 !== 0) return;
    for (const ssrc of this.#requests.keys()) this.#repeatRequest(ssrc);
    for (const media of this.observer.undecodable.keys()) this.#say({ type: 'pli', ssrc: this.ssrc, media });
    this.observer.undecodable.clear();
  }

  limit(ssrc, bitrate) {
    this.#say(tmmbrPacket(this.ssrc, ssrc, bitrate));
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

  #sendRtp(offset) {
    const { source, lose, congest } = this;
    const sequence = ++this.sender.lastSequence & 0xffff;
    const content = source.next();
    this.packets++;
    this.octets += content.payload.length;
    if (this.cutOff || (lose.up > 0 && lose.up--)) {
      this.truth.lost++;
      return;
    }
    const isCongested = this.ecn && congest.up > 0 && congest.up-- > 0;
    if (isCongested) this.truth.ce++;
    const timestamp = (this.#ticks * source.step + offset) >>> 0;
    const fields = { ssrc: this.ssrc, payloadType: source.payloadTypes[0], sequence, timestamp };
    this.client.sendRtp({ ...fields, ...content }, isCongested ? CE : this.ecn ? ECT0 : 0);
  }

  #report() {
    this.observer.noteSending(this.maySend && this.sender.playing && !this.cutOff);
    if (this.cutOff) return;
    const { ssrc, packets, octets, client } = this;
    const { blocks, entries } = this.observer.report();
    const ntp = { seconds: 3.9e9 + Math.floor((this.#ticks * TICK) / 1000), fraction: 0 };
    const info = { ntp, timestamp: this.#ticks * this.source.step, packets, octets };
    const report = packets > 0 ? { type: 'sr', ssrc, ...info, blocks } : { type: 'rr', ssrc, blocks };
    const summary = this.ecn ? [{ type: 'xr', ssrc, blocks: [{ type: 'ecn-summary', entries }] }] : [];
    client.sendRtcp(report, client.cname(ssrc), ...summary);
  }

  #say(packet) {
    if (!this.cutOff) this.client.report(this.ssrc, [], packet);
  }

  #onRtp(packet) {
    if (this.lose.down > 0 && this.lose.down--) return;
    if (packet.ecn !== 0 && this.congest.down > 0 && this.congest.down--) packet.ecn = CE;
    this.observer.onRtp(packet);
  }

  #onRtcp(packets) {
    this.observer.onRtcp(packets);
    for (const packet of packets) {
      const message = pauseMessage(this.dialect, packet);
      if (packet.type === 'pli') this.source.needsKey = true;
      if (message?.type === 'TMMBR' && message.bitrate > 0) this.limitedBy.set(message.from, message.bitrate);
      if (['PAUSE', 'RESUME', 'TMMBR'].includes(message?.type)) this.sender.receive(packet);
      const told = message?.type === 'PAUSED' || message?.type === 'REFUSED';
      if (told && this.dialect === 'rfc7728') this.#pauseIds.set(message.target, message.id);
    }
  }
}
