import { afterAll, beforeAll, expect, test } from 'vitest';
import { linesOf, mediaOf, type NgServer, ngCall, phone, portOf, startNgServer } from '../../support/ng.ts';
import { until } from '../../support/server.ts';

let weir: NgServer;
beforeAll(async () => {
  weir = await startNgServer({ ports: 400 });
});
afterAll(() => weir.stop());

const EVENTS = 'a=rtpmap:101 telephone-event/8000\na=fmtp:101 0-16';
const OPUS = 'a=rtpmap:111 opus/48000/2\na=fmtp:111 minptime=10;useinbandfec=1';
const KEY = `a=crypto:7 AES_CM_128_HMAC_SHA1_80 inline:${'B'.repeat(40)}`;
const WEBRTC = `a=rtcp-mux\na=ice-ufrag:abcd\na=ice-pwd:${'p'.repeat(24)}\na=setup:actpass
a=fingerprint:sha-256 ${Array(32).fill('AB').join(':')}\na=candidate:1 1 udp 1 127.0.0.1 9 typ host`;

async function parties() {
  return { alice: await phone(), bob: await phone(), call: ngCall(weir.ng) };
}

/** Returns the reply to one offer of `media`. */
async function offered(media: string, keys = {}) {
  const { alice, call } = await parties();
  const reply = await call.offer(alice.sdp(media), keys);
  await call.delete();
  return reply;
}

test('codecs, parameters and foreign attributes pass both ways, and the transport does not', async () => {
  const { alice, bob, call } = await parties();
  const extras =
    'b=AS:80\na=label:7\na=maxptime:60\na=ssrc:5 cname:alice\na=ptime:30\na=rtcp:9 IN IP4 127.0.0.8\na=zrtp-hash:1.10 ab';
  const sdp = alice
    .sdp(`RTP/AVP 111 8 0 101\n${OPUS}\n${EVENTS}\n${extras}`)
    .replace('t=0 0', 't=0 0\r\na=tool:x');
  const offer = (await call.offer(sdp)).sdp;
  expect(linesOf(offer)).toEqual([
    ...['v=0', `o=phone ${alice.id} 1 IN IP4 127.0.0.1`, 's=call', 'c=IN IP4 127.0.0.1', 't=0 0', 'a=tool:x'],
    ...[`m=audio ${portOf(offer)} RTP/AVP 111 8 0 101`, 'b=AS:80', 'a=sendrecv', ...OPUS.split('\n')],
    ...['a=rtpmap:8 PCMA/8000', 'a=rtpmap:0 PCMU/8000', ...EVENTS.split('\n'), 'a=ptime:30'],
    ...['a=label:7', 'a=maxptime:60', 'a=ssrc:5 cname:alice'],
  ]);

  const media = 'RTP/AVP 0 96\na=rtpmap:96 OPUS/48000/2\na=fmtp:96 stereo=1\na=ptime:40\na=x-bob';
  const answer = (await call.answer(bob.sdp(media))).sdp;
  expect(mediaOf(answer)).toEqual(['m=audio RTP/AVP 0 111']);
  expect(linesOf(answer)).toEqual(expect.arrayContaining(['a=fmtp:111 stereo=1', 'a=ptime:40', 'a=x-bob']));
  expect(answer).not.toContain('alice');
});

test('an m-line that is declined or left out is declined to the offerer, and TCP passes untouched', async () => {
  const video = 'm=video 5000 RTP/AVP 96\na=rtpmap:96 VP8/90000';
  const msrp = 'm=message 7000 TCP/MSRP *\na=path:msrp://127.0.0.5:7000/x;tcp';
  for (const declined of ['', '\nm=video 0 RTP/AVP 96']) {
    const { alice, bob, call } = await parties();
    const offer = await call.offer(alice.sdp(`RTP/AVP 0\n${msrp}\n${video}`, { connection: '127.0.0.5' }));
    expect(offer.sdp).toContain('m=message 7000 TCP/MSRP *\r\nc=IN IP4 127.0.0.5\r\na=path:');
    expect(portOf(offer.sdp, 2)).toBeGreaterThanOrEqual(weir.ports.first);
    const answer = await call.answer(bob.sdp(`RTP/AVP 0\n${msrp}${declined}`));
    expect(mediaOf(answer.sdp)).toEqual([
      'm=audio RTP/AVP 0',
      'm=message TCP/MSRP *',
      'm=video 0 RTP/AVP 96',
    ]);
  }
});

test.each([
  [{ strip: ['PCMA', '101'] }, '111 0 18'],
  [{ strip: ['all'], except: ['PCMU', 'telephone-event'] }, '0 101'],
  [{ strip: ['all'], offer: ['PCMU', 'opus/48000'] }, '0 111'],
  [{ offer: ['G729'] }, '18 111 8 0 101'],
  [{ mask: ['all'], transcode: ['PCMA'] }, '8'],
  [{ mask: ['opus'], transcode: ['L16/16000'] }, '8 0 112 101 113'],
])('the codec operations %j offer %s', async (codec, formats) => {
  const reply = await offered(`RTP/AVP 111 8 0 18 101\n${OPUS}\n${EVENTS}`, { codec });
  expect(reply).not.toHaveProperty('warning');
  expect(mediaOf(reply.sdp)).toEqual([`m=audio RTP/AVP ${formats}`]);
});

test('a codec operation that cannot be carried out is a warning', async () => {
  expect((await offered('RTP/AVP 0', { codec: { transcode: ['G729'] } })).warning).toContain(
    'cannot transcode to "g729"',
  );
  expect((await offered('RTP/AVP 18', { codec: { transcode: ['PCMU'] } })).warning).toContain(
    'transcode none',
  );
  expect((await offered('RTP/AVP 0', { codec: { strip: ['all'] } })).warning).toContain(
    'would leave no codec',
  );
});

test('a call is transcoded where the parties share no codec, also after a re-offer without flags', async () => {
  const { alice, bob, call } = await parties();
  bob.take(await call.offer(alice.sdp('RTP/AVP 0'), { flags: ['codec-mask-all', 'codec-transcode-PCMA'] }));
  expect(mediaOf(alice.take(await call.answer(bob.sdp('RTP/AVP 8'))))).toEqual(['m=audio RTP/AVP 0']);
  expect((await alice.reach(bob, 0))[1] & 0x7f).toBe(8);

  const tags = { 'from-tag': 'b', 'to-tag': 'a' };
  expect(mediaOf((await call.offer(bob.sdp('RTP/AVP 8'), tags)).sdp)).toEqual(['m=audio RTP/AVP 8 0']);
  expect(mediaOf((await call.answer(alice.sdp('RTP/AVP 0'), tags)).sdp)).toEqual(['m=audio RTP/AVP 8']);
  expect((await bob.reach(alice, 8))[1] & 0x7f).toBe(0);
});

test('accept keeps a codec for the offerer, and single codec leaves the first', async () => {
  for (const [offerKeys, answerKeys, formats] of [
    [{ codec: { accept: ['opus'] } }, {}, '111 0 8'],
    [{ codec: { mask: ['opus'] } }, {}, '0 8'],
    [{}, { flags: ['single codec'] }, '0'],
    [{}, { codec: { strip: ['PCMU'] } }, '8'],
  ]) {
    const { alice, bob, call } = await parties();
    await call.offer(alice.sdp(`RTP/AVP 111 8 0\n${OPUS}`), offerKeys);
    const { sdp } = await call.answer(bob.sdp('RTP/AVP 0 8'), answerKeys);
    expect(mediaOf(sdp)).toEqual([`m=audio RTP/AVP ${formats}`]);
  }
});

test('ptime repacketises towards the answerer', async () => {
  const { alice, bob, call } = await parties();
  expect(bob.take(await call.offer(alice.sdp('RTP/AVP 0\na=ptime:20'), { ptime: '10' }))).toContain(
    'a=ptime:10',
  );
  expect(alice.take(await call.answer(bob.sdp('RTP/AVP 0\na=ptime:30')))).toContain('a=ptime:20');
  expect(await alice.reach(bob)).toHaveLength(12 + 80);
});

test('the o= line passes, with the parts that replace names, and its version follows any change', async () => {
  const { alice, call } = await parties();
  const origin = async (sdp: string, keys: object) =>
    linesOf((await call.offer(sdp.replace('IN IP4 127.0.0.1', 'IN IP4 127.0.0.6'), keys)).sdp)[1];
  expect(await origin(alice.sdp(), {})).toBe(`o=phone ${alice.id} 1 IN IP4 127.0.0.6`);
  expect(await origin(alice.sdp(), { replace: ['origin'] })).toBe(`o=phone ${alice.id} 1 IN IP4 127.0.0.1`);
  expect(await origin(alice.sdp(), { ptime: 30 })).toContain(` ${alice.id} 2 `);
  const other = alice.sdp().replace(/o=.* IN/, 'o=other 9 50 IN');
  const replace = ['origin-full', 'SDP version'];
  expect(await origin(other, { ptime: 30, replace })).toBe(`o=phone ${alice.id} 2 IN IP4 127.0.0.1`);
});

test('a hold by the zero address passes as one', async () => {
  const { alice, call } = await parties();
  const sdp = alice.sdp('RTP/AVP 0', { connection: '0.0.0.0' });
  expect(linesOf((await call.offer(sdp)).sdp)).toEqual(
    expect.arrayContaining(['c=IN IP4 0.0.0.0', 'a=sendonly']),
  );
  expect((await call.offer(sdp, { replace: ['zero address'] })).sdp).not.toContain('0.0.0.0');
});

test.each([
  ['', [], false, false],
  ['', ['offer'], true, false],
  ['\na=rtcp-mux', [], true, true],
  ['\na=rtcp-mux', ['demux'], false, true],
  ['\na=rtcp-mux', ['reject'], false, false],
  ['\na=rtcp-mux', ['reject', 'offer'], true, false],
])('an offer with %j and rtcp-mux=%j', async (line, mux, inOffer, inAnswer) => {
  const { alice, bob, call } = await parties();
  const offer = await call.offer(alice.sdp(`RTP/AVP 0${line}`), { 'rtcp-mux': mux });
  const answer = await call.answer(bob.sdp());
  expect([offer, answer].map(({ sdp }) => sdp.includes('a=rtcp-mux'))).toEqual([inOffer, inAnswer]);
});

test("SDES passes with Weir's own keys, and can be added or taken off", async () => {
  const suites = ({ sdp }) => [...sdp.matchAll(/^a=crypto:\d+ (\S+)/gm)].map(([, suite]) => suite);
  const passed = await offered(`RTP/SAVP 0\n${KEY}`);
  expect(mediaOf(passed.sdp)).toEqual(['m=audio RTP/SAVP 0']);
  expect(suites(passed)[0]).toBe('AES_CM_128_HMAC_SHA1_80');
  expect(passed.sdp).not.toContain('BBBB');
  expect(suites(await offered(`RTP/SAVP 0\n${KEY}`, { SDES: ['nonew'] }))).toHaveLength(1);
  expect(suites(await offered(`RTP/SAVP 0\n${KEY}`, { 'transport protocol': 'RTP/AVP' }))).toEqual([]);
  const secure = { 'transport protocol': 'RTP/SAVP' };
  expect(suites(await offered('RTP/AVP 0', { ...secure, flags: ['SDES-only-AEAD_AES_128_GCM'] }))).toEqual([
    'AEAD_AES_128_GCM',
  ]);
  await expect(offered('RTP/AVP 0', { ...secure, SDES: ['only-F8_128_HMAC_SHA1_80'] })).rejects.toThrow(
    'allow none',
  );
});

test('an answer that would be less secure than asked is an error, and changes nothing', async () => {
  const { alice, bob, call } = await parties();
  await call.offer(alice.sdp(), { 'transport protocol': 'RTP/SAVP' });
  await expect(call.answer(bob.sdp())).rejects.toThrow();
  await call.offer(alice.sdp(), { 'transport protocol': 'RTP/AVP' });
  await expect(call.answer(bob.sdp(), { 'transport protocol': 'RTP/SAVP' })).rejects.toThrow(
    'offered plain RTP',
  );
  expect((await weir.get(`/v1/rooms/${call.room}/legs/party-2`)).awaitingAnswer).toBe(true);
});

test('optional keys that the answerer ignores leave its leg plain', async () => {
  const { alice, bob, call } = await parties();
  expect((await call.offer(alice.sdp(`RTP/AVP 0\n${KEY}`))).sdp).toContain('a=crypto:');
  expect((await call.answer(bob.sdp())).sdp).toContain('a=crypto:7 ');
  const { items } = await weir.get(`/v1/rooms/${call.room}/legs`);
  expect(items.map(({ kind }) => kind)).toEqual(['sdes', 'plain']);
});

test('a browser and a phone each keep their transport through a re-offer without flags', async () => {
  const { alice, bob, call } = await parties();
  const browser = alice.sdp(`UDP/TLS/RTP/SAVPF 111 0\na=mid:0\n${OPUS}\na=rtcp-fb:111 nack\n${WEBRTC}`);
  const toPhone = {
    'transport protocol': 'RTP/AVP',
    ICE: 'remove',
    DTLS: 'off',
    SDES: 'off',
    'rtcp-mux': ['demux'],
  };
  const offer = await call.offer(browser, toPhone);
  expect(offer.sdp).not.toMatch(/ice|candidate|fingerprint|setup|rtcp-/);
  const answer = await call.answer(bob.sdp(), { 'transport protocol': 'RTP/SAVPF', ICE: 'force' });
  expect([offer.warning, answer.warning]).toEqual([undefined, undefined]);
  expect(mediaOf(answer.sdp)).toEqual(['m=audio UDP/TLS/RTP/SAVPF 0']);

  const again = await call.offer(bob.sdp('RTP/AVP 0\na=sendonly'), { 'from-tag': 'b', 'to-tag': 'a' });
  const transport = ({ sdp }) => sdp.match(/^(m=|a=(mid|ice-|fingerprint|candidate)).*/gm);
  expect(transport(again)).toEqual(transport(answer));
});

test('ECN and pausing are offered on, and accepted', async () => {
  const { alice, bob, call } = await parties();
  const media = 'RTP/AVPF 0\na=rtcp-fb:* nack ecn\na=rtcp-fb:* ccm pause\na=ecn-capable-rtp: rtp';
  for (const { sdp } of [await call.offer(alice.sdp(media)), await call.answer(bob.sdp(media))]) {
    expect(sdp).toMatch(/nack ecn.*ccm pause.*a=ecn-capable-rtp: rtp/s);
  }
  for (const leg of ['party-1', 'party-2']) {
    expect((await weir.stats(call.room, leg)).sessions[0].ecn.receive).toBe(true);
  }
});

test('a call changes to T.38 and back, and an encrypted party stays encrypted', async () => {
  const { alice, bob, call } = await parties();
  const fax = ({ sdp }, rate: number) =>
    sdp(`udptl t38\na=T38MaxBitRate:${rate}`).replace('m=audio', 'm=image');
  const keyed = ({ sdp }) =>
    bob.sdp(`RTP/SAVP 0\n${sdp.match(/a=crypto:\d+ AES_CM_128_HMAC_SHA1_80/)} inline:${'C'.repeat(40)}`);
  await call.answer(keyed(await call.offer(alice.sdp(), { 'transport protocol': 'RTP/SAVP' })));

  const offer = (await call.offer(fax(alice, 14400), { 'to-tag': 'b' })).sdp;
  const answer = (await call.answer(fax(bob, 9600))).sdp;
  expect(linesOf(offer).slice(5)).toEqual([`m=image ${portOf(offer)} udptl t38`, 'a=T38MaxBitRate:14400']);
  expect(linesOf(answer).slice(5)).toEqual([`m=image ${portOf(answer)} udptl t38`, 'a=T38MaxBitRate:9600']);
  const page = Buffer.from('000001020000', 'hex');
  alice.socket.send(page, portOf(answer));
  bob.socket.send(page, portOf(offer));
  await until('the fax', () =>
    [alice, bob].every(({ socket }) => socket.received.some((got) => got.equals(page))),
  );

  const again = await call.offer(alice.sdp(), { 'to-tag': 'b' });
  expect(mediaOf(again.sdp)).toEqual(['m=audio RTP/SAVP 0']);
  expect(mediaOf((await call.answer(keyed(again))).sdp)).toEqual(['m=audio RTP/AVP 0']);
});

test('the audio that follows a refused change to T.38 has its old port and key', async () => {
  const { alice, bob, call } = await parties();
  const first = await call.offer(alice.sdp(`RTP/SAVP 0\n${KEY}`));
  await call.answer(bob.sdp(`RTP/SAVP 0\n${KEY.replace(':7', ':1').replaceAll('B', 'C')}`));
  await call.offer(alice.sdp('udptl t38').replace('m=audio', 'm=image'), { 'to-tag': 'b' });
  const again = await call.offer(alice.sdp(`RTP/SAVP 0\n${KEY}`), { 'to-tag': 'b' });
  const transport = ({ sdp }) => sdp.match(/^(m=|a=crypto:1 ).*/gm);
  expect(transport(again)).toEqual(transport(first));
});

test('SDP with nothing to relay passes as it is', async () => {
  const { alice, bob, call } = await parties();
  const disabled = (sdp: string) => sdp.replace(/m=audio \d+/, 'm=audio 0');
  const chat = disabled(alice.sdp('RTP/AVP 0\nm=message 7000 TCP/MSRP *'));
  expect((await call.offer(chat)).sdp).toBe(chat);
  expect((await weir.request('GET', `/v1/rooms/${call.room}`)).status).toBe(404);
  await call.offer(alice.sdp());
  expect((await call.answer(disabled(bob.sdp()))).sdp).toBe(disabled(bob.sdp()));
  expect(mediaOf((await call.answer(bob.sdp(), { 'from-tag': 'b', 'to-tag': 'a' })).sdp)).toEqual([
    'm=audio RTP/AVP 0',
  ]);
});

test('loop protect leaves SDP that has been through already', async () => {
  const { sdp } = await offered('RTP/AVP 0', { flags: ['loop protect'] });
  expect((await ngCall(weir.ng).offer(sdp, { flags: ['loop-protect'] })).sdp).toBe(sdp);
});
