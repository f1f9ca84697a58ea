/**
 * Model endpoints for pausing, written from RFC 7728 and its draft. They share no code with Weir's,
 * not even the FCI layouts. They take and give RTCP packets as plain values; the caller carries the media.
 */

const RFC = ['PAUSE', 'RESUME', 'PAUSED', 'REFUSED'];
const DRAFT = ['PAUSE', 'RESUME', 'PACK', 'RACK', 'NACK', 'REFUSE'];
const hex = (value, digits) => value.toString(16).padStart(digits, '0');

/** `id` is the PauseID, or the draft's sequence number. */
export function pausePacket(dialect, from, type, target, id, lastSequence?) {
  const parameter = lastSequence === undefined ? '' : hex(lastSequence >>> 0, 8);
  const rest =
    dialect === 'draft'
      ? `${hex(id, 4)}${DRAFT.indexOf(type)}000`
      : `${RFC.indexOf(type)}0${parameter ? '01' : '00'}${hex(id, 4)}${parameter}`;
  return { type: 'pause-resume', ssrc: from, fci: Buffer.from(hex(target, 8) + rest, 'hex') };
}

export function tmmbrPacket(from, target, bitrate) {
  return { type: 'tmmbr', ssrc: from, entries: [{ ssrc: target, bitrate, overhead: 40 }] };
}

/** The message in a packet, if it is about pausing. Weir and the models put one in each. */
export function pauseMessage(dialect, packet) {
  const from = packet.ssrc;
  if (packet.type === 'tmmbr' || packet.type === 'tmmbn') {
    const [{ ssrc: target, bitrate } = {}] = packet.entries;
    return { type: packet.type.toUpperCase(), from, target, bitrate, text: bitrate ?? 'empty' };
  }
  if (packet.type !== 'pause-resume') return undefined;
  const digits = packet.fci.toString('hex');
  const field = (start, end) => Number.parseInt(digits.slice(start, end), 16);
  const [type, id] =
    dialect === 'draft' ? [DRAFT[field(12, 13)], field(8, 12)] : [RFC[field(8, 9)], field(12, 16)];
  return { type, from, target: field(0, 8), id, lastSequence: field(16, 24), text: id };
}

class Endpoint {
  /** What it has received, such as "PAUSE 0". */
  heard = [];

  /** Takes `timeline`, `ssrc`, `send(packet)` and `dialect`: 'rfc7728', 'draft', 'tmmbr' or 'none'. */
  constructor(options) {
    Object.assign(this, options);
  }

  receive(packet) {
    const message = pauseMessage(this.dialect, packet);
    if (!message || !this.concerns(message)) return;
    this.heard.push(`${message.type} ${message.text}`);
    if (message.type.startsWith('TMMB') === (this.dialect === 'tmmbr')) this[this.dialect]?.(message);
  }

  say(type, target, id, lastSequence?) {
    this.send(pausePacket(this.dialect, this.ssrc, type, target, id, lastSequence));
  }
}

/** A media sender. The caller sends RTP while it is `playing`, and keeps `lastSequence`. */
export class ModelSender extends Endpoint {
  state = 'playing';
  lastSequence = 0;
  refusesToPause = false;
  local = false;
  serials = new Map();
  /** TMMBR limits by owner. */
  limits = new Map();

  /** Also takes `holdOff` and the first `pauseId`. */
  constructor(options) {
    super({ holdOff: 0, pauseId: 0, ...options });
    this.timer = this.timeline.timer(() => this.pause());
  }

  get playing() {
    return this.state !== 'paused' && !this.local;
  }

  concerns(message) {
    return message.target === this.ssrc;
  }

  /** RFC 7728 §6.4. */
  setLocalPause(local) {
    if (local === this.local) return;
    const wasPlaying = this.playing;
    this.local = local;
    if (this.dialect === 'tmmbr') this.notify();
    if (this.dialect !== 'rfc7728') return;
    this.timer.cancel();
    if (!local) this.play();
    else if (wasPlaying) this.say('PAUSED', this.ssrc, this.pauseId, this.lastSequence);
  }

  /** Says PAUSED only once, which is the worst that loss can do to its repetitions. */
  pause() {
    this.state = 'paused';
    this.say('PAUSED', this.ssrc, this.pauseId, this.lastSequence);
  }

  play() {
    this.timer.cancel();
    this.state = 'playing';
    this.pauseId = (this.pauseId + 1) % 65536;
  }

  rfc7728({ type, id }) {
    const refuse = () => this.say('REFUSED', this.ssrc, this.pauseId);
    const idle = this.state === 'playing' && !this.local;
    const age = (this.pauseId - id + 65536) % 65536;
    if (type === 'RESUME') {
      if (idle && age <= 32768) return;
      if (age !== 0 || this.local) refuse();
      else this.play();
    } else if (age !== 0 || (idle && this.refusesToPause)) {
      refuse();
    } else if (idle) {
      this.state = 'pausing';
      if (this.holdOff > 0) this.timer.after(this.holdOff);
      else this.pause();
    }
  }

  draft({ type, id, from }) {
    if (id < (this.serials.get(from) ?? 0)) return;
    this.serials.set(from, id);
    if (type === 'PAUSE' && this.refusesToPause) return this.say('REFUSE', from, id);
    this.state = type === 'PAUSE' ? 'paused' : 'playing';
    this.say(type === 'PAUSE' ? 'PACK' : 'RACK', from, id);
  }

  tmmbr({ from, bitrate }) {
    this.limits.set(from, { ssrc: from, bitrate, overhead: 40 });
    [this.limit] = [...this.limits.values()].sort((a, b) => a.bitrate - b.bitrate);
    this.state = this.limit.bitrate === 0 ? 'paused' : 'playing';
    this.notify();
  }

  notify() {
    const own = this.local && this.state !== 'paused';
    const limit = own ? { ssrc: this.ssrc, bitrate: 0, overhead: 40 } : this.limit;
    this.send({ type: 'tmmbn', ssrc: this.ssrc, entries: limit ? [limit] : [] });
  }
}

/** A receiver of the stream `target`. It repeats its wish each second until the media obeys. */
export class ModelReceiver extends Endpoint {
  wants = true;
  id = 0;
  lastRtpAt = Number.NEGATIVE_INFINITY;
  /** It has heard that the pause with this PauseID took effect. */
  told = false;
  acknowledged = true;

  constructor(options) {
    super(options);
    this.timer = this.timeline.timer(() => {
      const flowing = this.timeline.now - this.lastRtpAt < 500;
      if (flowing !== this.wants || !this.acknowledged) this.ask();
      this.timer.after(1000);
    });
  }

  concerns({ type, from, target }) {
    return (this.dialect === 'rfc7728' && type !== 'TMMBN' ? target : from) === this.target;
  }

  want(wants) {
    this.wants = wants;
    if (this.dialect === 'draft') {
      this.id++;
      this.acknowledged = false;
    }
    this.ask();
    this.timer.after(1000);
  }

  onRtp() {
    this.lastRtpAt = this.timeline.now;
    if (this.told) this.id = (this.id + 1) % 65536;
    this.told = false;
  }

  stop() {
    this.timer.cancel();
  }

  ask() {
    if (this.dialect === 'tmmbr') this.send(tmmbrPacket(this.ssrc, this.target, this.wants ? 500_000 : 0));
    else this.say(this.wants ? 'RESUME' : 'PAUSE', this.target, this.id);
  }

  rfc7728({ type, id }) {
    this.id = id;
    this.told = type === 'PAUSED';
  }

  draft({ id, target }) {
    if (id === this.id && target === this.ssrc) this.acknowledged = true;
  }
}
