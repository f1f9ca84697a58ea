import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import type { Browser } from 'playwright-core';
import { afterAll, describe, expect, it } from 'vitest';
import { type Negotiation, negotiate, renegotiate, writeSdp } from '../../src/negotiation/index.ts';
import { EXTENSION_URI } from '../../src/wire/extensions.ts';
import { launchChromium } from '../support/browser.ts';
import { beforeAllWith } from '../support/peers.ts';
import { context } from './support.ts';

let browser: Browser;
/** Stands where Weir's port would be, so that the browser's ICE checks reach nobody else. */
const sink = createSocket('udp4');

beforeAllWith(['chromium'], async () => {
  await once(sink.bind(0, '127.0.0.1'), 'listening');
  browser = await launchChromium();
});

afterAll(async () => {
  await browser?.close();
  sink.close();
});

/** A browser's peer connection, `pc`, and Weir's side of it. */
async function call(mode, bundlePolicy = 'balanced') {
  const page = await browser.newPage();
  await page.evaluate(`window.pc = new RTCPeerConnection({ bundlePolicy: '${bundlePolicy}' }); 0`);
  const { port } = sink.address();
  let state: Negotiation;
  const step = (request) => {
    state = state ? renegotiate(state, request, context({ mode })) : negotiate(request, context({ mode }));
    return writeSdp(
      state,
      Object.fromEntries(state.leg.links.map(({ id }) => [id, { port, rtcpPort: port }])),
    );
  };
  const take = (type, sdp) =>
    page.evaluate((description) => pc.setRemoteDescription(description), { type, sdp });
  const say = () => page.evaluate('pc.setLocalDescription().then(() => pc.localDescription.sdp)');
  return {
    page,
    directions: () => page.evaluate('pc.getTransceivers().map((each) => each.currentDirection)'),
    async browserOffers(script) {
      await page.evaluate(`${script}; 0`);
      await take('answer', step({ sdp: await say() }));
      return state.leg;
    },
    async weirOffers(offer) {
      await take('offer', step({ offer }));
      step({ sdp: await say() });
      return state.leg;
    },
  };
}

const BOTH = "pc.addTransceiver('audio'); pc.addTransceiver('video')";

describe.each(['translator', 'sfu', 'mixer'])('Chromium in a %s room', (mode) => {
  it('accepts the answer, more receivers, a stopped one, an ICE restart and an offer', async () => {
    const { browserOffers, weirOffers, directions } = await call(mode);
    const first = await browserOffers(`${BOTH}; pc.createDataChannel('x')`);
    expect(await directions()).toEqual(['sendrecv', 'sendrecv']);
    expect(first).toMatchObject({ kind: 'webrtc', links: [{ dtls: { role: 'server' } }], sessions: [{}] });
    const video = first.sections[1];
    expect(video.formats.map(({ codec }) => codec)).toEqual(
      expect.arrayContaining(['vp8', 'vp9', 'av1', 'rtx']),
    );
    expect(video.formats[0].feedback).toEqual(expect.arrayContaining(['nack', 'nack pli', 'transport-cc']));
    expect(video.extensions.map(({ uri }) => uri)).toContain(EXTENSION_URI.mid);
    expect(video.remoteSources[1].repairs).toBe(video.remoteSources[0].ssrc);

    const receivers =
      "for (const kind of ['audio', 'video', 'video']) pc.addTransceiver(kind, { direction: 'recvonly' })";
    const more = await browserOffers(receivers);
    expect((await directions()).slice(2)).toEqual(['recvonly', 'recvonly', 'recvonly']);
    expect(more.links[0].ice).toEqual(first.links[0].ice);
    expect(more.sections[1].localSource).toEqual(video.localSource);
    const ssrcs = new Set(more.sections.flatMap(({ localSource }) => localSource?.ssrc ?? []));
    expect(ssrcs.size).toBe(mode === 'translator' ? 0 : 5);

    const fewer = await browserOffers('pc.getTransceivers()[0].stop()');
    expect(fewer.sections).toHaveLength(4);
    expect(fewer.sessions[0].id).toBe(first.sessions[0].id);

    const restarted = await browserOffers(
      "pc.restartIce(); pc.addTransceiver('video', { direction: 'recvonly' })",
    );
    expect(restarted.links[0].ice.local).not.toEqual(first.links[0].ice.local);
    const offered = await weirOffers({});
    expect(offered.links).toEqual(restarted.links);
    expect(offered.sections).toHaveLength(5);
  });

  it("answers Weir's offer, and a second that adds video", async () => {
    const { weirOffers, directions, page } = await call(mode);
    await page.evaluate('window.streams = []; pc.ontrack = (event) => streams.push(event.streams[0].id); 0');
    const first = await weirOffers({ security: 'webrtc', codecs: ['opus'], pause: true, ecn: true });
    const second = await weirOffers({ codecs: ['opus', 'vp8', 'av1'] });
    expect(await directions()).toEqual(['recvonly', 'recvonly']);
    expect(await page.evaluate('streams')).toEqual(['weir-0', 'weir-0']);
    expect(second.links).toMatchObject([{ ice: first.links[0].ice, dtls: { role: 'server' } }]);
    expect(second.sections[1].formats.map(({ codec }) => codec)).toEqual(['vp8', 'av1', 'rtx', 'rtx']);
  });
});

it("has Chromium answer Weir's default offer", async () => {
  const { weirOffers } = await call('sfu');
  expect((await weirOffers({ security: 'webrtc' })).sections).toMatchObject([{ send: true }, { send: true }]);
});

it('leaves Chromium sending all its simulcast layers', async () => {
  const { browserOffers, page } = await call('sfu', 'max-bundle');
  const leg = await browserOffers(
    "pc.addTransceiver('video', { sendEncodings: [...'qhf'].map((rid) => ({ rid })) })",
  );
  expect(leg.sections[0].rids).toEqual(['q', 'h', 'f']);
  const encodings = await page.evaluate('pc.getSenders()[0].getParameters().encodings');
  expect(encodings.filter(({ active }) => active).map(({ rid }) => rid)).toEqual(['q', 'h', 'f']);
});

it.each(['balanced', 'max-compat'])(
  'survives the rejection of a leading data channel (%s)',
  async (policy) => {
    const { browserOffers, directions, page } = await call('sfu', policy);
    await page.evaluate("pc.createDataChannel('x'); pc.setLocalDescription()");
    await browserOffers(BOTH);
    expect(await directions()).toEqual(['sendrecv', 'sendrecv']);
  },
);
