import { expect, test } from 'vitest';
import { tmmbrPacket } from '../support/pause-endpoints.ts';
import { startServer } from '../support/server.ts';
import { opus, pcmu } from '../support/sim-room.ts';
import { dissect } from '../support/tshark.ts';
import { join } from './endpoint.ts';

const PHONE = 0xf0;

test("a phone's TMMBR is confirmed, and lowers the Opus that a mixer sends it", async () => {
  const weir = await startServer();
  const room = await weir.createRoom({ mode: 'mixer' });
  const phone = await join(weir, room, 'phone', opus('rtcp-fb:* ccm tmmbr'));
  const speaker = await join(weir, room, 'speaker', pcmu());
  let sequence = 0;
  /** The mean payload of the next half second of sound. */
  const size = async () => {
    const from = phone.rtp.length;
    const talking = setInterval(() => speaker.speak(1, sequence++, 1), 20);
    const packets = await phone.receive(from + 50).finally(() => clearInterval(talking));
    return packets.slice(from + 25, from + 50).reduce((sum, { payload }) => sum + payload.length, 0) / 25;
  };
  // On a busy machine the speaker falls behind, and silence is small.
  await expect.poll(size, { timeout: 20_000 }).toBeGreaterThan(40);

  const [{ ssrc }] = phone.rtp;
  phone.report(PHONE, [], tmmbrPacket(PHONE, ssrc, 24_000));
  expect((await phone.hear('tmmbn', ssrc)).entries).toEqual([{ ssrc: PHONE, bitrate: 24_000, overhead: 40 }]);
  // 50 packets a second with 40 bytes of headers leave 8 kbit/s: 20 bytes each, on average.
  expect(await size()).toBeLessThan(25);
  expect((await phone.stats()).routes).toMatchObject([{ bitrateLimit: 24_000 }]);
  expect((await dissect(phone.rtcp.map(({ bytes }) => bytes))).problems).toEqual([]);
});
