import * as bencode from 'bencodec';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { decodeBody } from '../../../src/control/ng/protocol/message.ts';
import { ReplyCache } from '../../../src/control/ng/protocol/reply-cache.ts';
import { readRequest } from '../../../src/control/ng/protocol/request.ts';
import { resolveSettings } from '../../../src/control/settings.ts';
import { connect, type NgServer, ngCall, ngClient, phone, startNgServer } from '../../support/ng.ts';
import { until } from '../../support/server.ts';

describe('spellings', () => {
  const same = (options: object, ...requests: object[]) => {
    for (const request of requests) {
      expect(readRequest(request as never), JSON.stringify(request)).toEqual({
        options,
        warnings: new Set(),
      });
    }
  };

  test('a key, a flag and unparsed text say the same, with spaces or hyphens', () => {
    same(
      { codecs: { strip: ['all'], transcode: ['opus/48000/2'] } },
      { codec: { strip: ['all'], transcode: ['opus/48000/2'] } },
      { flags: ['codec-strip-all', 'transcode-opus/48000/2'] },
      { 'rtpp-flags': 'codec-strip=all codec-transcode=opus/48000/2' },
      { 'rtpp-flags': 'codec=[strip=[all] transcode=[opus/48000/2]]' },
    );
    same(
      { profile: 'RTP/SAVP', sdesOff: true, offerRtcpMux: true },
      { 'transport protocol': 'RTP/SAVP', SDES: ['off'], 'rtcp-mux': ['offer'] },
      { 'transport-protocol': 'RTP/SAVP', SDES: 'no', flags: ['rtcp-mux-require'] },
      { 'rtpp-flags': 'RTP/SAVP flags=[SDES-disable rtcp-mux-offer]' },
    );
    same(
      { useSipSource: true, receivedFrom: '127.0.0.9', replace: ['origin'] },
      {
        flags: ['SIP source address'],
        'received from': ['IP4', '127.0.0.9'],
        replace: ['origin', 'session connection'],
      },
      { flags: ['SIP-source-address', 'replace-origin'], 'received-from': ['IP4', '127.0.0.9'] },
    );
    same({ barredSuites: ['AES_CM_128_HMAC_SHA1_32'] }, { SDES: ['no-AES_CM_128_HMAC_SHA1_32'] });
    same(
      { ptime: 30, ptimeReverse: 10 },
      { ptime: 30, 'ptime-reverse': '10' },
      { repacketize: 30, 'ptime reverse': 10 },
    );
  });

  test('a value keeps its case and its hyphens', () => {
    expect(
      readRequest({ 'call-id': 'Ab-c d=e', 'from-tag': 'X-1', direction: ['Pub-1', 'priv'] }),
    ).toMatchObject({
      callId: 'Ab-c d=e',
      fromTag: 'X-1',
      options: { interfaces: ['Pub-1', 'priv'] },
    });
  });

  test('what cannot be honoured is a warning, or an error if ignoring it would be wrong', () => {
    const { warnings } = readRequest({
      flags: ['pierce NAT', 'symmetric-codecs'],
      SDES: ['unencrypted_srtp'],
      TOS: 184,
    });
    expect([...warnings].map((warning) => warning.split('"')[1])).toEqual([
      'SDES=unencrypted_srtp',
      'TOS=184',
      'pierce NAT',
      'symmetric-codecs',
    ]);
    expect(() => readRequest({ 'transport protocol': 'TCP/RTP/AVP' })).toThrow('must be one of RTP/AVP');
    expect(() => readRequest({ 'T.38': ['decode'] })).toThrow('does not convert');
    expect(() => readRequest({ flags: ['block DTMF'] })).toThrow('does not filter DTMF');
    expect(() => readRequest({ 'drop-traffic': 'start' })).toThrow('use block media');
    expect(() => readRequest({ ptime: 'long' })).toThrow('"ptime=long" is refused');
    expect(() => readRequest({ 'call-id': 'x'.repeat(513) })).toThrow('longer than 512');
    expect(() => readRequest({ flags: Array(300).fill('fast') })).toThrow('more than 256');
  });
});

test.each([
  ['d1:al-3:ee', 'does not begin a string'],
  ['di999999999999ei1ee', 'does not begin a string'],
  ['d7:command999:pinge', 'cut short'],
  ['d7:command4:ping', 'cut short'],
  ['d1:ai1.5ee', 'malformed integer'],
  [`d1:a${'l'.repeat(30_000)}`, 'nested more than 8'],
  ['l4:pinge', 'not a dictionary'],
  ['{"command":', 'JSON'],
])('the body %# is refused', (body, reason) => {
  expect(() => decodeBody(Buffer.from(body))).toThrow(reason);
});

test('a reply is kept for 30 s, and replies take bounded memory', () => {
  const cache = new ReplyCache();
  cache.set('early', Buffer.from([0xff]), 29_000);
  expect(cache.get('early', 31_000)).toEqual(Buffer.from([0xff]));
  expect(cache.get('early', 58_000)).toBeDefined();
  expect(cache.get('early', 62_000)).toBeUndefined();
  for (let index = 0; index < 600; index++) cache.set(`${index}`, Buffer.alloc(60_000), 63_000);
  expect(cache.get('0', 63_000)).toBeUndefined();
  expect(cache.get('400', 63_000)).toBeDefined();
});

test('off loopback, the port needs a list of sources', () => {
  expect(resolveSettings({}).ng).toBeUndefined();
  expect(resolveSettings({ ng: '2223' }).ng).toEqual({ host: '127.0.0.1', port: 2223 });
  expect(resolveSettings({ ng: 'udp:[::1]:2223' }).ng).toEqual({ host: '::1', port: 2223 });
  expect(() => resolveSettings({ ng: '0.0.0.0:2223' })).toThrow('ngAllow is required');
  expect(() => resolveSettings({ ng: '0.0.0.0:2223', ngAllow: ['proxy'] })).toThrow(
    'ngAllow must list addresses',
  );
  expect(() => resolveSettings({ ng: '127.0.0.1' })).toThrow('ng must be');
});

describe('the port', () => {
  let weir: NgServer;
  beforeAll(async () => {
    weir = await startNgServer({ args: ['--ng-allow=127.0.0.0/30', '--max-rooms=2'] });
  });
  afterAll(() => weir.stop());

  test('answers in bencode or in JSON', async () => {
    expect(`${await weir.ng.raw('d7:command4:pinge')}`).toBe('d6:result4:ponge');
    expect(`${await weir.ng.raw('{"command":"ping"}')}`).toBe('{"result":"pong"}');
  });

  test('names what is wrong with a request, and allocates nothing for it', async () => {
    const reason = async (keys: object) => (await weir.ng.request(keys))['error-reason'];
    const offer = { command: 'offer', 'call-id': 'bad', 'from-tag': 'a' };
    const { sdp } = await phone();
    expect(await reason({})).toBe('The request has no command.');
    expect(await reason({ command: 'play media' })).toContain('"play media" is not supported');
    expect(await reason(offer)).toBe('The request has no sdp.');
    expect(await reason({ ...offer, sdp: 'hello' })).toContain('SDP line 1');
    expect(await reason({ ...offer, sdp: sdp('RTP/AVP 99') })).toContain('no m-line is usable');
    expect(
      await reason({ ...offer, sdp: sdp(), 'transport protocol': 'RTP/SAVP', DTLS: 'off', SDES: 'off' }),
    ).toContain('both are off');
    expect(await reason({ ...offer, command: 'answer', 'to-tag': 'b', sdp: sdp() })).toContain(
      'Unknown call-id',
    );
    expect(bencode.decode(await weir.ng.raw('d1:al-3:ee'), { stringify: true }).result).toBe('error');
    expect((await weir.get('/v1/rooms')).items).toEqual([]);
    expect(await weir.metric('weir_ng_commands_total', { command: 'offer', result: 'error' })).toBe(4);
  });

  test('carries out a repeated cookie once, for each host', async () => {
    const { call } = await connect(weir.ng);
    const request = { command: 'delete', 'call-id': call.callId };
    const first = await weir.ng.request(request, 'again');
    expect(first).toHaveProperty('totals');
    expect(await weir.ng.request(request, 'again')).toEqual(first);
    const otherHost = await ngClient(weir.ngPort, '127.0.0.2');
    expect((await otherHost.request(request, 'again')).warning).toContain('Unknown call-id');
  });

  test('ignores a source that is not allowed', async () => {
    const stranger = await ngClient(weir.ngPort, '127.0.0.9');
    void stranger.request({ command: 'ping' });
    await until('the drop', () => weir.metric('weir_ng_dropped_total', { reason: 'forbidden-source' }));
    expect(stranger.received).toEqual([]);
  });

  test('sends the proxy to another relay when it is full', async () => {
    const calls = [await connect(weir.ng), await connect(weir.ng)];
    const sdp = calls[0].alice.sdp();
    expect(await ngCall(weir.ng).offer(sdp, { supports: ['load limit'] })).toEqual({
      result: 'load limit',
      message: expect.stringContaining('--max-rooms'),
    });
    await expect(ngCall(weir.ng).offer(sdp)).rejects.toThrow('--max-rooms');
    expect((await weir.ng.command('list')).calls).toEqual(calls.map(({ call }) => call.callId));
    expect((await weir.ng.command('list', { limit: 1 })).calls).toHaveLength(1);
    expect(await weir.metric('weir_ng_calls')).toBe(2);
  });
});
