import { CE, NOT_ECT } from '../../src/wire/datagram.ts';

const PERFECT = {
  /** One-way delay, in ms. */
  delay: 0,
  /** Up to this many ms more, drawn uniformly. Packets keep their order. */
  jitter: 0,
  /** The probability that a packet is lost. */
  loss: 0,
  /** How many packets in a row are lost, on average (the Gilbert model). With 1, losses are independent. */
  burst: 1,
  /** The probability that a packet is held for `reorderDelay` ms while later ones pass it. */
  reorder: 0,
  reorderDelay: 30,
  /** The probability that a packet arrives twice. */
  duplicate: 0,
  /** Bits per second, counting IP and UDP headers. */
  rate: Number.POSITIVE_INFINITY,
  /** A packet that would wait longer than this many ms for its turn is dropped. */
  queue: 300,
  /** Makes `rate` a policer's, which never queues: a token bucket that holds this many ms of it. */
  bucket: undefined,
  /** `{ every, ms }`: about that often, nothing is sent for about that long, as when Wi-Fi scans. */
  stall: undefined,
  /** ECN-capable packets that wait longer than this many ms are marked CE. */
  markAbove: Number.POSITIVE_INFINITY,
  /** The probability that an ECN-capable packet is marked CE regardless. */
  mark: 0,
  /** Clears the ECN bits. */
  bleach: false,
  /** Drops every packet that has them set. */
  ectBlackHole: false,
  /** `(packet) => boolean`: drops the packets that it picks. */
  drop: undefined,
};

/** One direction of a simulated link. */
export class SimPath {
  impaired = false;
  counts = { offered: 0, lost: 0, overflowed: 0, marked: 0 };
  #settings = { ...PERFECT };
  #random;
  #busyUntil = 0;
  #lastArrival = 0;
  #losing = false;
  #bucketEmptyAt = Number.NEGATIVE_INFINITY;
  #stallAt = 0;

  constructor(random) {
    this.#random = random;
  }

  /** Changes the named settings, at any time. Packets under way are not affected. */
  set(settings) {
    const unknown = Object.keys(settings).find((name) => !(name in PERFECT));
    if (unknown) throw new Error(`A path has no setting "${unknown}"`);
    Object.assign(this.#settings, settings);
    this.impaired = true;
    return this;
  }

  /** Makes it perfect again. */
  clear() {
    return this.set(PERFECT);
  }

  /** The copies of `packet` that come out, each with the time at which it does. */
  carry(packet) {
    const path = this.#settings;
    this.counts.offered++;
    if (path.drop?.(packet) || (path.ectBlackHole && packet.ecn !== NOT_ECT) || this.#loses()) {
      this.counts.lost++;
      return [];
    }

    const wait = Math.max(0, this.#busyUntil - packet.time);
    const bits = 8 * (packet.bytes.length + (packet.to.address.includes(':') ? 48 : 28));
    const ms = (1000 * bits) / path.rate;
    if (path.bucket === undefined ? wait > path.queue : !this.#takeTokens(ms, packet.time)) {
      this.counts.overflowed++;
      return [];
    }
    this.#busyUntil = packet.time + wait + this.#stall(packet.time) + (path.bucket === undefined ? ms : 0);

    let ecn = path.bleach ? NOT_ECT : packet.ecn;
    if (ecn !== NOT_ECT && (wait > path.markAbove || this.#chance(path.mark))) {
      ecn = CE;
      this.counts.marked++;
    }

    const jitter = path.jitter > 0 ? this.#random() * path.jitter : 0;
    this.#lastArrival = Math.max(this.#lastArrival, this.#busyUntil + path.delay + jitter);
    const time = this.#lastArrival + (this.#chance(path.reorder) ? path.reorderDelay : 0);
    const out = { ...packet, ecn, tos: (packet.tos & ~3) | ecn, time };
    return this.#chance(path.duplicate) ? [out, { ...out, bytes: Buffer.from(out.bytes) }] : [out];
  }

  #loses() {
    const { loss, burst } = this.#settings;
    this.#losing = this.#chance(
      burst === 1 ? loss : this.#losing ? 1 - 1 / burst : loss / (1 - loss) / burst,
    );
    return this.#losing;
  }

  #takeTokens(ms, now) {
    const emptyAt = Math.max(this.#bucketEmptyAt, now - this.#settings.bucket) + ms;
    if (emptyAt <= now) this.#bucketEmptyAt = emptyAt;
    return emptyAt <= now;
  }

  #stall(now) {
    const { stall } = this.#settings;
    if (!stall || now < this.#stallAt) return 0;
    this.#stallAt = now + stall.every * (0.5 + this.#random());
    return stall.ms * (0.5 + this.#random());
  }

  #chance(probability) {
    return probability > 0 && this.#random() < probability;
  }
}
