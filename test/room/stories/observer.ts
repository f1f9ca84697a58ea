import { Camera, Decoder, Microphone } from './media.ts';

const MARKS = ['notEct', 'ect1', 'ect0', 'ce'];
const COUNTERS = [...MARKS, 'lost', 'duplicates'];
const distance = (a, b) => ((a - b) << 16) >> 16;

/** What one endpoint receives, with the cumulative counters of RFC 3550 and 6679. It reports what cannot be. */
export class Observer {
  /** By SSRC, until its BYE. */
  streams = new Map();
  /** The last SR of each SSRC, and the last report of each reporter about the endpoint's own stream. */
  senderReports = new Map();
  reporters = new Map();
  /** When each source was last heard, by its endpoint's number, and under which SSRC. */
  heard = new Map();
  /** The video streams that need a key frame. */
  undecodable = new Set();
  /** The SSRC under which each other endpoint's CNAME has come. */
  #names = new Map();
  /** How many of the endpoint's reports in a row were sent while it was sending media. */
  #sendingFor = 0;

  constructor(endpoint, fault) {
    Object.assign(this, { endpoint, fault });
  }

  excuseGaps(packets = 20) {
    for (const stream of this.streams.values()) stream.excusedFor = packets;
  }

  noteSending(sending) {
    this.#sendingFor = sending ? this.#sendingFor + 1 : 0;
  }

  onRtp(packet) {
    const { ssrc, sequence, timestamp, ecn, time } = packet;
    const counters = { notEct: 0, ect1: 0, ect0: 0, ce: 0, lost: 0, duplicates: 0 };
    const stream = this.streams.get(ssrc) ?? { highest: sequence - 1, timestamp, counters, excusedFor: 20 };
    this.streams.set(ssrc, stream);
    for (const source of this.#sourcesOf(packet, stream)) this.heard.set(source, { time, ssrc });
    const step = distance(sequence, stream.highest);
    if (step < 1) this.fault(`the sequence number of ${ssrc} went back by ${1 - step}`);
    if (step > 1 && stream.excusedFor <= 0) this.fault(`${step - 1} packets of ${ssrc} look lost`);
    if (((timestamp - stream.timestamp) | 0) < 0) this.fault(`the timestamp of ${ssrc} went back`);
    stream.excusedFor--;
    stream.counters.lost += step - 1;
    stream.counters[MARKS[ecn]]++;
    Object.assign(stream, { highest: stream.highest + step, timestamp, fresh: true });
  }

  /** The report blocks and ECN summary entries of the endpoint's next report. */
  report() {
    const due = [...this.streams].filter(([, { fresh }]) => fresh || this.endpoint.repeatsBlocks);
    for (const [, stream] of due) stream.fresh = false;
    const blocks = due.map(([media, { highest, counters }]) => ({
      ...{ media, highestSequence: highest, lost: counters.lost },
      ...{ fractionLost: 0, jitter: 0, lastSr: 0, delaySinceLastSr: 0 },
    }));
    const entries = due.map(([media, { counters }]) => ({
      media,
      counters: { ...counters, lost: counters.lost & 0xffff },
    }));
    return { blocks, entries };
  }

  onRtcp(packets) {
    for (const packet of packets) {
      if (packet.type === 'sr') this.#onSenderReport(packet);
      if (packet.type === 'sdes' && this.#mode === 'translator')
        for (const chunk of packet.chunks) this.#onName(chunk);
      const block = packet.blocks?.find(({ media, type }) => !type && media === this.endpoint.ssrc);
      if (block) this.#onBlock(packet.ssrc, block, this.#summaryOf(packet.ssrc, packets));
      for (const ssrc of packet.type === 'bye' ? packet.ssrcs : []) {
        for (const table of [this.streams, this.senderReports, this.reporters]) table.delete(ssrc);
      }
    }
  }

  get #mode() {
    return this.endpoint.client.room.mode;
  }

  /** Video counts as heard only if it can be decoded. Only a translator leaves it to the receiver to ask. */
  #sourcesOf(packet, stream) {
    // Transcoding changes the payload, so the source is known by its CNAME.
    if (this.endpoint.oneLaw)
      return [...this.#names].flatMap(([cname, ssrc]) =>
        ssrc === packet.ssrc ? Number(cname.slice(1)) : [],
      );
    if (this.endpoint.kind === 'audio')
      return this.#mode === 'mixer' ? packet.csrcs.map((csrc) => csrc & 0xff) : [Microphone.sourceOf(packet)];
    stream.decoder ??= new Decoder();
    if (stream.decoder.decodes(packet)) return [Camera.sourceOf(packet)];
    this.undecodable.add(packet.ssrc);
    if (this.#mode !== 'translator' && stream.excusedFor <= 0)
      this.fault(`a frame of ${packet.ssrc} cannot be decoded`);
    return [];
  }

  #onName({ ssrc, items }) {
    const cname = `${items[0].value}`;
    if (!/^e\d+$/.test(cname)) return;
    const before = this.#names.get(cname) ?? ssrc;
    this.#names.set(cname, ssrc);
    if (before !== ssrc) this.fault(`${cname} is both ${before} and ${ssrc}`);
  }

  #onSenderReport(report) {
    const before = this.senderReports.get(report.ssrc) ?? report;
    this.senderReports.set(report.ssrc, report);
    for (const name of ['packets', 'octets']) {
      if (report[name] < before[name])
        this.fault(`SR ${name} of ${report.ssrc} fell from ${before[name]} to ${report[name]}`);
    }
  }

  #summaryOf(reporter, packets) {
    return packets
      .flatMap(({ type, ssrc, blocks }) => (type === 'xr' && ssrc === reporter ? blocks : []))
      .flatMap(({ type, entries }) => (type === 'ecn-summary' ? entries : []))
      .find(({ media }) => media === this.endpoint.ssrc)?.counters;
  }

  #onBlock(reporter, { highestSequence: highest, lost }, ecn) {
    const fault = (text) => this.fault(`in the report of ${reporter}, ${text}`);
    const before = this.reporters.get(reporter);
    const frozen = before?.highest === highest && this.#sendingFor > 3 ? before.frozen + 1 : 0;
    const summary = ecn ? { highest, ...ecn } : before?.summary;
    this.reporters.set(reporter, { highest, lost, summary, frozen });
    const { lastSequence } = this.endpoint.sender;
    if (highest > lastSequence || highest < this.endpoint.firstSequence)
      fault(`packet ${highest} was never sent`);
    // A translator's reports are about the whole path, and the others' about the path to Weir.
    const { mostLost, truth } = this.endpoint;
    const most = this.#mode === 'translator' ? { lost: mostLost } : truth;
    if (lost > most.lost) fault(`${lost} packets are lost, of at most ${most.lost}`);
    if (ecn?.ce > most.ce) fault(`${ecn.ce} packets are marked CE, of at most ${most.ce}`);
    if (this.endpoint.ecn && !ecn) fault('the ECN summary is missing');
    if (frozen === 3) fault('no packet has arrived for three reports (RFC 8083 §4.2)');
    if (!before) return;
    if (highest < before.highest)
      fault(`the highest sequence number fell from ${before.highest} to ${highest}`);
    if (lost < before.lost) fault(`the packets lost fell from ${before.lost} to ${lost}`);
    if (!ecn || !before.summary) return;
    const change = Object.fromEntries(
      COUNTERS.map((name) => [name, distance(ecn[name], before.summary[name])]),
    );
    for (const name of COUNTERS)
      if (change[name] < 0) fault(`the ECN counter ${name} fell by ${-change[name]}`);
    if (change.notEct > 0) fault(`${change.notEct} packets lost their mark`);
    const covered = change.ect0 + change.ect1 + change.ce + change.notEct + change.lost - change.duplicates;
    const expected = highest - before.summary.highest;
    // Scaling never rounds a count down to zero, and subtracts the excess from a later report.
    if (Math.abs(covered - expected) > 2) fault(`the ECN counters cover ${covered} packets of ${expected}`);
  }
}
