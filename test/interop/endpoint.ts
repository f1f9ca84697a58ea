import { onTestFinished } from 'vitest';
import { Meter } from '../../src/base/meter.ts';
import { Address } from '../../src/transport/udp/address.ts';
import { openNetwork } from '../../src/transport/udp/network.ts';
import { parseRtcp, writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { readRtp, rtp } from '../support/packets.ts';
import { reservePorts, until } from '../support/server.ts';

const LOOPBACK = '127.0.0.1';
const EMPTY_BLOCK = { fractionLost: 0, lost: 0, jitter: 0, lastSr: 0, delaySinceLastSr: 0 };

/**
 * Adds a leg by SDP, with an endpoint on a real socket that sets and reads ECN bits.
 * `media` is as for `SimRoom.join`. With `shim`, each datagram ends in a session ID.
 */
export async function join(weir, room: string, id: string, media: string | string[], { shim = false } = {}) {
  const { first: port } = await reservePorts();
  const network = openNetwork({ address: LOOPBACK, meter: new Meter() });
  onTestFinished(() => network.close());
  const received = { rtp: [], rtcp: [] };
  const socket = network.sockets.bind(port, ({ memory, start, end, ecn }) => {
    const bytes = Buffer.from(memory.bytes.subarray(start, shim ? end - 1 : end));
    const arrival = { bytes, ecn, sessionId: shim ? memory.bytes[end - 1] : undefined };
    if (bytes[1] >= 192 && bytes[1] <= 223) received.rtcp.push({ ...parseRtcp(bytes), ...arrival });
    else received.rtp.push({ ...readRtp(bytes), ...arrival });
  });

  const head = ['v=0', `o=- 1 1 IN IP4 ${LOOPBACK}`, 's=-', `c=IN IP4 ${LOOPBACK}`, 't=0 0'];
  const sdp = [...head, media, ''].flat().join('\r\n').replaceAll('PORT', String(port));
  const leg = await weir.createLeg(room, { id, sdp });
  const to = Address.parse(LOOPBACK, leg.local.port);
  const send = (bytes, ecn = 0) => network.run(() => network.outbox.send(socket.id, to, bytes, ecn));
  const got = (type) => received.rtcp.flatMap(({ packets }) => packets.filter((one) => one.type === type));

  return {
    ...received,
    leg,
    send,
    got,
    /** By m-line, the lowest SSRC that the answer's prefix lets this endpoint use. */
    ssrcs: [...leg.sdp.matchAll(/a=ssrc-prefix: relay (\w+)/g)].map(([, hex]) => (hex ^ 0x80_0000) * 256),
    stats: () => weir.stats(room, id),

    /** Sends at once `count` packets of 20 ms of PCMU, timed by their sequence numbers. */
    speak(ssrc, first, count, ecn = (_index) => 0) {
      network.run(() => {
        for (let index = 0; index < count; index++) {
          const sequence = first + index;
          const payload = Buffer.alloc(160, sequence);
          network.outbox.send(
            socket.id,
            to,
            rtp({ ssrc, sequence, timestamp: 160 * sequence, payload }),
            ecn(index),
          );
        }
      });
    },

    /** Sends a compound: an RR with `blocks`, a CNAME, then `more`. */
    report(ssrc, blocks = [], ...more) {
      const rr = { type: 'rr', ssrc, blocks: blocks.map((block) => ({ ...EMPTY_BLOCK, ...block })) };
      send(writeRtcp([rr, { type: 'sdes', chunks: [cnameChunk(ssrc, id)] }, ...more]));
    },

    /** Resolves with all the RTP that has arrived, once that is at least `count` packets. */
    receive: (count) =>
      until(`${count} packets at ${id}`, () => received.rtp.length >= count && received.rtp),
    /** Resolves with the first RTCP packet of a type from `ssrc`. */
    hear: (type, ssrc) => until(`${type} at ${id}`, () => got(type).find((packet) => packet.ssrc === ssrc)),
  };
}
