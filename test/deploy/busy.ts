import { onTestFinished } from 'vitest';
import { Meter } from '../../src/base/meter.ts';
import { Call } from '../../src/cli/demo/call.ts';
import { Address } from '../../src/transport/udp/address.ts';
import { openNetwork } from '../../src/transport/udp/network.ts';
import { CE, ECT0, NOT_ECT } from '../../src/wire/datagram.ts';
import { compactNtp, toNtp } from '../../src/wire/ntp.ts';
import { parseRtcp, writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { readRtp, rtp } from '../support/packets.ts';
import { reservePorts } from '../support/server.ts';
import { vp8Payload } from '../support/sim-video.ts';

const MEDIA = {
  audio: { attributes: [], payloadType: 0, ticks: 160, payload: () => Buffer.alloc(160, 0x20) },
  video: {
    attributes: ['rtpmap:96 VP8/90000', 'rtcp-fb:96 nack', 'rtcp-fb:96 nack pli'],
    payloadType: 96,
    ticks: 1800,
    payload: (frame) =>
      vp8Payload({ start: true, key: frame % 25 === 1, pictureId: frame, temporal: 0, width: 640, frame }),
  },
};

function repeat(ms, action) {
  let count = 0;
  const timer = setInterval(() => action(count++), ms);
  onTestFinished(() => clearInterval(timer));
}

/** An endpoint on a bad path: it loses and marks some of what it sends, and complains of what it receives. */
async function participant(server, network, room, id, kind, port) {
  const { attributes, payloadType, ticks, payload } = MEDIA[kind];
  const ssrc = port;
  const heard = new Map();
  const unreported = [];
  const socket = network.sockets.bind(port, ({ memory, start, end }) => {
    const bytes = Buffer.from(memory.bytes.subarray(start, end));
    if (bytes[1] < 200 || bytes[1] > 207) {
      const { ssrc: media, sequence } = readRtp(bytes);
      heard.set(media, { lastSr: 0, ...heard.get(media), sequence });
      // One packet in four is reported as lost.
      const packets = [sequence % 4 ? { ecn: NOT_ECT, age: 0 } : null];
      const reportTime = compactNtp(toNtp(Date.now()));
      unreported.push({
        type: 'ccfb',
        ssrc,
        reportTime,
        blocks: [{ media, beginSequence: sequence, packets }],
      });
      return;
    }
    for (const packet of parseRtcp(bytes).packets) {
      if (packet.type !== 'sr' || !heard.has(packet.ssrc)) continue;
      Object.assign(heard.get(packet.ssrc), { lastSr: compactNtp(packet.ntp), at: performance.now() });
    }
  });
  const sdp = [
    ...['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 127.0.0.1', 't=0 0'],
    `m=${kind} ${port} RTP/AVPF ${payloadType}`,
    ...['rtcp-mux', 'rtcp-fb:* ack ccfb', ...attributes].map((text) => `a=${text}`),
    '',
  ].join('\r\n');
  const weir = Address.parse('127.0.0.1', (await server.createLeg(room, { id, sdp })).local.port);
  const send = (bytes, ecn) => network.run(() => network.outbox.send(socket.id, weir, bytes, ecn));

  repeat(20, (sequence) => {
    const fields = { ssrc, sequence, payloadType, timestamp: sequence * ticks, marker: kind === 'video' };
    if (sequence % 20 !== 19) send(rtp({ ...fields, payload: payload(sequence) }), sequence % 16 ? ECT0 : CE);
  });
  repeat(200, (lost) => {
    for (const [media, { sequence, lastSr, at = 0 }] of heard) {
      const delaySinceLastSr = lastSr && Math.floor((performance.now() - at) * 65.536);
      const block = { media, highestSequence: sequence, lost, fractionLost: 5, jitter: 80, lastSr };
      const range = { beginSequence: (sequence - 1) & 0xffff, endSequence: (sequence + 1) & 0xffff };
      const packets = [
        { type: 'rr', ssrc, blocks: [{ ...block, delaySinceLastSr }] },
        { type: 'sdes', chunks: [cnameChunk(ssrc, `participant-${ssrc}`)] },
        {
          type: 'xr',
          ssrc,
          blocks: [{ type: 'loss-rle', media, thinning: 0, ...range, bits: [false, true] }],
        },
        { type: 'nack', ssrc, media, sequences: [sequence] },
        { type: 'pli', ssrc, media },
        ...unreported.splice(0).slice(-20),
      ];
      send(writeRtcp(packets), NOT_ECT);
    }
  });
}

/** Until the test ends: the demo's translator room with ECN, pausing and a subsession, an sfu room and a mixer. */
export async function keepBusy(server) {
  const call = new Call(server.url);
  onTestFinished(() => call.close());
  await call.start();
  let acting = Promise.resolve();
  onTestFinished(() => acting);
  repeat(300, (step) => {
    acting = acting.then(() => call.act(step));
  });

  repeat(1000, () => {
    acting = acting.then(() => server.patch('/v1/rooms/demo/legs/bob', { mute: false }));
  });

  let { first: port } = await reservePorts();
  const network = openNetwork({ address: '127.0.0.1', meter: new Meter() });
  onTestFinished(() => network.close());
  for (const [mode, kind] of Object.entries({ sfu: 'video', mixer: 'audio' })) {
    const room = await server.createRoom({ id: mode, mode });
    for (const id of ['one', 'two']) await participant(server, network, room, id, kind, port++);
  }
  // Each unmute makes the other leg wait for a first picture.
  repeat(1000, (step) => {
    acting = acting.then(() => server.patch('/v1/rooms/sfu/legs/one', { mute: step % 3 === 0 }));
  });
}
