import { expect, test } from 'vitest';
import { eventually, SMALL, useBrowser } from '../support/browser.ts';
import { restartable } from '../support/restarts.ts';
import { until } from '../support/server.ts';

const browser = useBrowser();

test.each(['sfu', 'mixer', 'translator'])(
  'a Chromium call in a %s room survives kill -9, with no new handshake',
  async (mode) => {
    const weir = await restartable();
    const room = await weir.createRoom({ mode });
    const { token } = await weir.post(`/v1/rooms/${room}/tokens`, { allow: ['publish', 'watch'] });
    const alice = await browser.join(weir, room, { token, video: SMALL, tone: 440 });
    const bob = await browser.join(weir, room, { token });
    const progress = async () => {
      const sum = async (field) =>
        (await bob.stats('inbound-rtp')).reduce((all, one) => all + (one[field] ?? 0), 0);
      for (const [field, more] of [
        ['framesDecoded', 10],
        ['totalAudioEnergy', 0.01],
      ] as const) {
        const before = await sum(field);
        await eventually(
          `more ${field}`,
          () => sum(field),
          (now) => now > before + more,
        );
      }
      const playing = (await bob.stats('inbound-rtp')).filter(({ packetsReceived }) => packetsReceived > 0);
      const [{ remoteCertificateId, selectedCandidatePairId }] = await bob.stats('transport');
      return { ssrcs: playing.map(({ ssrc }) => ssrc).sort(), remoteCertificateId, selectedCandidatePairId };
    };
    const before = await progress();
    await until('the legs to be stored', () => weir.metric('weir_state_restorable'));

    await weir.restart();
    expect(await progress()).toEqual(before);
    expect((await weir.legIds(room)).sort()).toEqual([alice.id, bob.id].sort());
    expect((await weir.stats(room, alice.id)).drops).not.toHaveProperty('srtp-unauthenticated');
    // The token was signed by the server that was killed.
    await browser.join(weir, room, { token });
  },
  180_000,
);
