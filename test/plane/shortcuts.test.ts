import { expect, onTestFinished, test } from 'vitest';
import { parseRtcp, writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { readRtp, rtp } from '../support/packets.ts';
import { startServer, until } from '../support/server.ts';

const payloadOf = (sequence) => Buffer.alloc(sequence % 5 === 4 ? 99 : 160, sequence);

/** Alice sends bursts of five, the last one shorter, to two others. */
async function call(mode, args = []) {
  const weir = await startServer({ args });
  const room = await weir.createRoom({ mode });
  const alice = await weir.join(room, { id: 'alice' });
  const others = [await weir.join(room), await weir.join(room)];
  let sent = 0;
  const timer = setInterval(() => {
    for (const end = sent + 5; sent < end; sent++)
      alice.send(rtp({ ssrc: 7, sequence: sent, timestamp: 160 * sent, payload: payloadOf(sent) }));
  }, 20);
  const stop = () => {
    clearInterval(timer);
    return sent;
  };
  onTestFinished(stop);
  const stream = async () => (await weir.stats(room, 'alice')).streams[0];
  const bypassed = () => expect.poll(async () => (await stream())?.shortcutPackets, { interval: 200 });
  return { weir, alice, others, stop, stream, bypassed };
}

const media = ({ rtp }) => rtp.received.filter((bytes) => bytes[1] < 192).map(readRtp);

test.each(['translator', 'sfu'])(
  'in a %s room, what takes a shortcut arrives whole and is counted',
  async (mode) => {
    const { weir, others, stop, stream, bypassed } = await call(mode);
    await bypassed().toBeGreaterThan(100);
    const sent = stop();
    for (const other of others) {
      await until('every packet', () => media(other).length === sent);
      const [first] = media(other);
      expect(media(other)).toMatchObject(
        Array.from({ length: sent }, (_, index) => ({
          ssrc: first.ssrc,
          sequence: (first.sequence + index) & 0xffff,
          timestamp: (first.timestamp + 160 * index) >>> 0,
          payload: payloadOf(index),
        })),
      );
    }
    // The scrape is the first to look since the last packets.
    expect(await weir.metric('weir_packets_total', { direction: 'out', kind: 'audio' })).toBe(2 * sent);
    expect(await weir.metric('weir_forwarding_delay_seconds_count')).toBe(sent);
    const { packets, shortcutPackets } = await stream();
    expect([packets, await weir.metric('weir_shortcut_packets_total')]).toEqual([sent, 3 * shortcutPackets]);
  },
);

test('reports that wait beside a shortcut all get through, and a BYE does not overtake them', async () => {
  const { alice, others, bypassed } = await call('translator');
  await bypassed().toBeGreaterThan(0);
  const [bob] = others;
  const report = (ssrc, ...more) => {
    const sdes = { type: 'sdes', chunks: [cnameChunk(ssrc, 'bob')] };
    bob.rtcp.send(writeRtcp([{ type: 'rr', ssrc, blocks: [] }, sdes, ...more]), bob.leg.local.rtcpPort);
  };
  const heard = () =>
    [...alice.rtp.received, ...alice.rtcp.received]
      .flatMap((bytes) => parseRtcp(bytes).packets)
      .filter(({ type, ssrc }) => type === 'bye' || (type === 'rr' && ssrc < 200))
      .map(({ ssrc }) => ssrc ?? 'bye');
  const many = Array.from({ length: 50 }, (_, index) => 100 + index);
  for (const ssrc of many) report(ssrc);
  await expect.poll(heard).toEqual(many);
  await bypassed().toBeGreaterThan(50);
  report(150);
  report(150, { type: 'bye', ssrcs: [150] });
  await expect.poll(heard).toEqual([...many, 150, 150, 'bye']);
});

test('--no-shortcuts leaves every packet to TypeScript', async () => {
  const { stream } = await call('translator', ['--no-shortcuts']);
  await expect.poll(async () => (await stream())?.packets, { interval: 200 }).toBeGreaterThan(100);
  expect(await stream()).toMatchObject({ shortcutPackets: 0 });
});
