import { readVp8 } from './sim-video.ts';

const REPORTER = 0xfeed;
/** Chromium's timing, in ms. A receiver that sends no media knows no round trip, and repeats a NACK after 100 ms. */
const NACK_REPEAT = 100;
const MAX_NACKS = 30;
const KEY_FRAME_WAIT = { first: 200, later: 3000 };
const JITTER_BUFFER = 30;
export const PLAYOUT_ID = 6;
export const PLAYOUT_DELAY = `extmap:${PLAYOUT_ID} http://www.webrtc.org/experiments/rtp-hdrext/playout-delay`;

/**
 * Makes a viewer from `joinViewer` play one VP8 video as a browser does: it asks for lost packets by NACK, takes them
 * from RTX, shows a frame once it is whole and so are those it depends on, and asks for a key frame when it is stuck.
 * Returns the frames shown, each `{ time, width, frame }`.
 */
export function play(viewer) {
  const { network } = viewer.room;
  const shown = [];
  const packets = new Map();
  const missing = new Map();
  let frames = [];
  let playoutDelay = 0;
  let [media, highest, last, askedAt] = [];
  let earliest = Number.POSITIVE_INFINITY;

  const nack = () => {
    const due = [...missing].filter(([, { at }]) => network.now - at >= NACK_REPEAT);
    for (const [sequence, entry] of due) {
      entry.at = network.now;
      if (++entry.count === MAX_NACKS) missing.delete(sequence);
    }
    const sequences = due.map(([sequence]) => sequence & 0xffff);
    if (due.length > 0) viewer.sendRtcp({ type: 'nack', ssrc: REPORTER, media, sequences });
  };

  const assemble = (sequence) => {
    let [first, end] = [sequence, sequence];
    while (packets.has(first) && !packets.get(first).start) first--;
    while (packets.has(end) && !packets.get(end).marker) end++;
    if (!packets.has(first) || !packets.has(end) || first <= last?.first) return;
    const head = packets.get(first);
    earliest = Math.min(earliest, network.now - head.timestamp / 90);
    frames = [...frames, { ...head, first }].sort((a, b) => a.first - b.first);
  };

  viewer.feedback.onRtp = (packet) => {
    const isRepair = packet.payloadType === 97 && packet.payload.length > 2;
    if (packet.payloadType === 96) media = packet.ssrc;
    else if (!isRepair || highest === undefined) return;
    const wire = isRepair ? packet.payload.readUInt16BE() : packet.sequence;
    highest ??= wire;
    const sequence = highest + (((wire - highest) << 16) >> 16);
    if (packets.has(sequence)) return;
    if (packet.extensions[PLAYOUT_ID])
      playoutDelay = 10 * (packet.extensions[PLAYOUT_ID].readUInt16BE() >> 4);
    const payload = isRepair ? packet.payload.subarray(2) : packet.payload;
    packets.set(sequence, { ...readVp8({ ...packet, payload }), sync: (payload[5] & 0x20) !== 0 });
    missing.delete(sequence);
    const hasGap = sequence > highest + 1;
    while (++highest < sequence) missing.set(highest, { at: Number.NEGATIVE_INFINITY, count: 0 });
    highest = Math.max(highest - 1, sequence);
    if (hasGap) nack();
    assemble(sequence);
  };

  const isDecodable = ({ key, temporal, sync, baseIndex, pictureId }) => {
    if (key || !last) return key;
    if (temporal === 0) return baseIndex === ((last.baseIndex + 1) & 0xff);
    return baseIndex === last.baseIndex && (sync || pictureId === ((last.pictureId + 1) & 0x7fff));
  };

  network.every(10, (count) => {
    const { now } = network;
    if (count % 2 === 0) nack();
    for (let next = frames.find(isDecodable); next; next = frames.find(isDecodable)) {
      if (next.timestamp / 90 + earliest + Math.max(JITTER_BUFFER, playoutDelay) > now) break;
      last = next;
      frames = frames.filter(({ first }) => first > next.first);
      for (const sequence of missing.keys()) if (sequence < next.first) missing.delete(sequence);
      shown.push({ time: now, width: next.width, frame: next.frame });
      askedAt = now;
    }
    if (media === undefined) return;
    askedAt ??= now;
    if (now - askedAt < KEY_FRAME_WAIT[last ? 'later' : 'first']) return;
    askedAt = now;
    viewer.sendRtcp({ type: 'pli', ssrc: REPORTER, media });
  });
  return shown;
}
