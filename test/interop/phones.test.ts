import { expect, test } from 'vitest';
import { requirePeer } from '../support/peers.ts';
import { restartable } from '../support/restarts.ts';
import { until } from '../support/server.ts';
import { sipClient, startBaresip } from '../support/sip.ts';

const SLOW = { timeout: 90_000 };
const LEGS = '/v1/rooms/call/legs';

/** A room with a plain G.711 phone in it, and a way to call more phones into it, as an application would. */
async function call(mode = 'translator') {
  requirePeer('baresip');
  const weir = await restartable();
  await weir.post('/v1/rooms', { id: 'call', mode });

  /** With an `offer`, Weir's INVITE has one. Without, the phone offers in its 200 OK. */
  async function dial(id, { offer, edit = (sdp) => sdp, account = '', ...options }) {
    const phone = await startBaresip(undefined, id, { ...options, account: `answermode=auto;${account}` });
    const sip = await sipClient(phone.sipPort);
    const offered = offer && (await weir.post(LEGS, { id, offer: { feedback: false, ...offer } }));
    const dialog = await sip.invite(id, offered && edit(offered.sdp));
    const leg = offer
      ? await weir.patch(`${LEGS}/${id}`, { sdp: dialog.sdp })
      : await weir.post(LEGS, { id, sdp: edit(dialog.sdp) });
    dialog.acknowledge(offer ? '' : leg.sdp);
    return { ...phone, leg, stats: () => weir.stats('call', id) };
  }
  return { weir, dial, alice: await dial('alice', { tone: 400, offer: { codecs: ['pcmu'] } }) };
}

const DTLS = { tone: 700, account: 'mediaenc=dtls_srtp' };

test.each([
  ['offers, with a port for RTCP', {}, 'passive'],
  ['offers to be the server', { edit: (sdp) => sdp.replace('actpass', 'passive') }, 'active'],
  [
    'answers, with rtcp-mux',
    { offer: { codecs: ['pcmu'], security: 'dtls' }, settings: ['rtcp_mux yes'] },
    'passive',
  ],
])('DTLS-SRTP without ICE, where baresip %s', SLOW, async (name, options, setup) => {
  const { dial, alice } = await call();
  const bob = await dial('bob', { ...DTLS, ...options });
  expect(bob.leg).toMatchObject({ kind: 'dtls', sdp: expect.stringContaining(`a=setup:${setup}`) });
  const { port, rtcpPort } = bob.leg.local;
  expect(port === rtcpPort).toBe(name.includes('rtcp-mux'));
  await Promise.all([alice.hears(bob), bob.hears(alice)]);
  const { drops } = await bob.stats();
  // The CNAME comes in SRTCP, which has keys of its own on a port of its own.
  await until("bob's CNAME", async () => (await bob.stats()).streams[0].cname);
  expect((await bob.stats()).drops).toEqual(drops);
  expect(bob.output.text).not.toMatch(/failed to decrypt/);
});

test('a DTLS phone is heard again after a restart, with no new handshake', SLOW, async () => {
  const { weir, dial, alice } = await call();
  const bob = await dial('bob', DTLS);
  await alice.hears(bob);
  await weir.restart();
  await Promise.all([alice.hears(bob), bob.hears(alice)]);
  expect(bob.output.text.match(/DTLS-SRTP complete/g)).toHaveLength(2);
});

test('SDES with AES-256', SLOW, async () => {
  const { dial, alice } = await call();
  const edit = (sdp) => sdp.replace(/a=crypto:\d+ (?!AEAD_AES_256_GCM).*\r\n/g, '');
  const offer = { codecs: ['pcmu'], security: 'sdes' };
  const bob = await dial('bob', { tone: 700, account: 'mediaenc=srtp-mand', offer, edit });
  await Promise.all([alice.hears(bob), bob.hears(alice)]);
  expect((await bob.stats()).links[0].srtpSuite).toBe('AEAD_AES_256_GCM');
});

test('a G.722 phone and a G.711 phone are mixed for each other', SLOW, async () => {
  const { dial, alice } = await call('mixer');
  const settings = ['module g722.so', 'ausrc_srate 8000', 'ausrc_channels 1'];
  const bob = await dial('bob', { tone: 700, account: 'audio_codecs=G722/16000/1', settings });
  expect(bob.leg.media[0].codecs[0].name).toBe('g722');
  // Its recording has 16,000 samples a second, and is analysed as if it had 8,000.
  await Promise.all([alice.hears(bob), bob.hears({ tone: alice.tone / 2 })]);
});
