import { describe, expect, it } from 'vitest';
import { FINGERPRINT, open, refusal, sdp } from './support.ts';

const key = (bytes, fill = 1) => Buffer.alloc(bytes, fill).toString('base64');
const SAVP = 'm=audio 5004 RTP/SAVP 0';
const SHA80 = `a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:${key(30)}`;
const GCM = `a=crypto:7 AEAD_AES_128_GCM inline:${key(28)}|2^31 WSH=128`;
const sdesOf = (leg) => leg.links[0].channels[0].sdes;

describe('SDES', () => {
  it('chooses the best suite, under its tag, with a key of its own', () => {
    const leg = open(sdp(SAVP, SHA80, GCM));
    const { localKey, ...rest } = sdesOf(leg);
    expect(rest).toEqual({ suite: 'AEAD_AES_128_GCM', remoteKey: key(28) });
    expect(Buffer.from(localKey, 'base64')).toHaveLength(28);
    expect(leg.lines.filter((line) => line.includes('crypto'))).toEqual([
      `a=crypto:7 AEAD_AES_128_GCM inline:${localKey}`,
    ]);
  });

  it.each([
    [`${SHA80}|2^20|256:1`, 'MKI must fit'],
    [`${SHA80}|1:129`, 'MKI must fit'],
    [`${SHA80};inline:${key(30, 2)}`, 'multiple keys'],
    [`${SHA80} UNENCRYPTED_SRTP`, 'session parameter'],
    [`${SHA80} KDR=10`, 'session parameter'],
    [SHA80.replace('AES_CM', 'F8'), 'suite'],
    [SHA80.slice(0, -4), '30 bytes'],
  ])('passes over a line it would not honour, and never quotes the key (%#)', (line, cause) => {
    const message = refusal(() => open(sdp(SAVP, line)));
    expect(message).toMatch(new RegExp(`line 7 .*${cause}`));
    expect(message).not.toContain(key(3));
    expect(sdesOf(open(sdp(SAVP, line, GCM))).suite).toBe('AEAD_AES_128_GCM');
  });

  it('reads MKIs, and answers with one key that has none', () => {
    const leg = open(sdp(SAVP, `${SHA80}|2^20|1:4;inline:${key(30, 2)}|258:4`));
    expect(sdesOf(leg).remoteMkiKeys).toEqual([
      { key: key(30), mki: '00000001' },
      { key: key(30, 2), mki: '00000102' },
    ]);
    expect(leg.lines).toContain(`a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:${sdesOf(leg).localKey}`);
  });

  it.each([
    ['AES_256_CM_HMAC_SHA1_80', 46],
    ['AES_CM_256_HMAC_SHA1_32', 46],
    ['AEAD_AES_256_GCM', 44],
  ])('answers %s under the name that was offered', (name, bytes) => {
    const leg = open(sdp(SAVP, `a=crypto:3 ${name} inline:${key(bytes)}`));
    expect(leg.lines).toContain(`a=crypto:3 ${name} inline:${sdesOf(leg).localKey}`);
    expect(Buffer.from(sdesOf(leg).localKey, 'base64')).toHaveLength(bytes);
  });

  it('keeps its suite and key when the peer offers again', () => {
    const first = open(sdp(SAVP, SHA80));
    const next = first.patch({ sdp: sdp(SAVP, GCM, SHA80.replace(key(30), key(30, 2))) });
    expect(sdesOf(next)).toEqual({ ...sdesOf(first), remoteKey: key(30, 2) });
    expect(next.patch({ offer: {} }).sdp).toContain(sdesOf(first).localKey);
  });

  it('takes a new key when the call moves to an endpoint that cannot know its rollover counter', () => {
    const first = open(sdp(SAVP, SHA80));
    const moved = (crypto) => sdesOf(first.patch({ sdp: sdp(SAVP, 'c=IN IP4 127.0.0.3', crypto) })).localKey;
    expect(moved(SHA80.replace(key(30), key(30, 2)))).not.toBe(sdesOf(first).localKey);
    expect(moved(SHA80)).toBe(sdesOf(first).localKey);
  });

  it('refuses its own key in return, which would serve both directions', () => {
    const leg = open({ offer: { codecs: ['pcmu'], security: 'sdes' } });
    const echo = sdp(
      SAVP,
      leg.lines.find((line) => line.startsWith('a=crypto')),
    );
    expect(refusal(() => leg.patch({ sdp: echo }))).toContain("Weir's own key");
  });

  it('uses the offered key of the suite that the answer picks', () => {
    const leg = open({ offer: { codecs: ['pcmu'], security: 'sdes' } });
    const answered = leg.patch({ sdp: sdp(SAVP, SHA80.replace(':1', ':2')) });
    expect(leg.lines).toContain(`a=crypto:2 AES_CM_128_HMAC_SHA1_80 inline:${sdesOf(answered).localKey}`);
    expect(refusal(() => leg.patch({ sdp: sdp(SAVP, SHA80) }))).toContain('tag and suite');
  });

  it('stays secure while any line offers SRTP', () => {
    const plain = 'm=audio 5004 RTP/AVP 0';
    const leg = open(sdp(SAVP, SHA80, plain));
    expect(leg.sections).toHaveLength(1);
    expect(refusal(() => leg.patch({ sdp: sdp(plain, SAVP) }))).toContain('this is a sdes leg');
    expect(refusal(() => open(sdp(SAVP, SHA80), { native: false }))).toContain('native addon');
  });

  it('takes keys under a plain profile, as ffmpeg writes them', () => {
    expect(open(sdp('m=audio 5004 RTP/AVP 0', SHA80)).kind).toBe('sdes');
  });
});

describe('DTLS-SRTP without ICE', () => {
  const phone = (setup) =>
    sdp('m=audio 5004 UDP/TLS/RTP/SAVP 0', `a=fingerprint:sha-256 ${FINGERPRINT}`, `a=setup:${setup}`);

  it('is answered on ports of its own, with no ICE', () => {
    const leg = open(phone('actpass'));
    expect(leg).toMatchObject({
      kind: 'dtls',
      links: [{ port: 'own', rtcpMux: false, remote: { rtcpPort: 5005 }, dtls: { role: 'server' } }],
    });
    expect(leg.lines).toEqual(
      expect.arrayContaining([`a=fingerprint:sha-256 ${FINGERPRINT}`, 'a=setup:passive']),
    );
    expect(leg.sdp).not.toMatch(/ice|candidate/);
  });

  it('is offered, to a new leg or to a plain one', () => {
    const offers = [
      open({ offer: { codecs: ['pcmu'], security: 'dtls', feedback: false } }),
      open(sdp('m=audio 5004 RTP/AVP 0')).patch({ offer: { security: 'dtls' } }),
    ];
    for (const leg of offers) {
      expect(leg.media[0]).toMatch(/^m=audio 21000 UDP\/TLS\/RTP\/SAVP 0\r.*a=setup:actpass/s);
      expect(leg.patch({ sdp: phone('passive') })).toMatchObject({
        kind: 'dtls',
        links: [{ dtls: { role: 'client' } }],
      });
    }
  });
});

describe('WebRTC', () => {
  const TRANSPORT = ['a=ice-ufrag:0123', 'a=ice-pwd:0123456789012345678901', 'a=setup:actpass', 'a=rtcp-mux'];
  const OFFER = sdp(
    ['a=group:BUNDLE d 0 1', `a=fingerprint:SHA-256 ${FINGERPRINT.toLowerCase()}`],
    ['m=application 9 DTLS/SCTP 5000', 'c=IN IP4 x.local', 'a=mid:d', ...TRANSPORT],
    ['m=audio 0 UDP/TLS/RTP/SAVPF 0', 'a=mid:0', 'a=bundle-only', 'a=ecn-capable-rtp: ice,rtp'],
    ['m=video 0 UDP/TLS/RTP/SAVPF 96 97', 'a=mid:1', 'a=bundle-only', 'a=rtpmap:96 VP8/90000'],
    ['a=rtpmap:97 rtx/90000', 'a=fmtp:97 apt=96', 'a=extmap:1 urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id'],
    ['a=rid:1 send', 'a=rid:2 send', 'a=rid:3 send', 'a=simulcast:send 1,2;~3;4'],
  );

  it('declines the ICE method of ECN in a translator, whose receivers the check would not reach', () => {
    expect(open(OFFER).sessions[0].ecn.method).toBe('rtp');
    expect(open({ offer: { security: 'webrtc', ecn: true } }).sdp).toContain('ecn-capable-rtp: rtp,leap ');
  });

  it('finds the transport of bundle-only lines in a tagged line that it rejects', () => {
    const leg = open(OFFER, { mode: 'sfu' });
    expect(leg.links).toMatchObject([
      {
        port: 'shared',
        ice: { remote: { ufrag: '0123' } },
        dtls: { role: 'server', fingerprints: [{ hash: 'sha-256', value: FINGERPRINT }] },
      },
    ]);
    expect(leg.sessions[0].ecn.method).toBe('ice');
    expect(leg.sections[1].rids).toEqual(['1', '3']);
    expect(leg.lines).toEqual(
      expect.arrayContaining([
        'a=ice-lite',
        'a=ice-options:ice2 rtp+ecn',
        'a=group:BUNDLE 0 1',
        'a=simulcast:recv 1;3',
      ]),
    );
  });

  it('changes its ICE credentials only on a restart, and its role never', () => {
    const first = open(OFFER.replace('actpass', 'passive'));
    expect(first.patch({ sdp: OFFER }).links).toEqual(first.links);
    const [link] = first.patch({ sdp: OFFER.replace('ufrag:0123', 'ufrag:4567') }).links;
    expect(link.ice.local.ufrag).not.toBe(first.links[0].ice.local.ufrag);
    expect(link.dtls.role).toBe('client');
  });

  it('keeps the certificate that the peer was told of', () => {
    const dtls = { certificate: 'other', privateKey: 'other', fingerprint: 'CD' };
    expect(open(OFFER).patch({ sdp: OFFER }, { dtls }).sdp).toContain(FINGERPRINT);
  });

  it('keeps its SSRCs through a hold, and has none in a translator', () => {
    const first = open(OFFER, { mode: 'sfu' });
    const { ssrc, rtxSsrc } = first.sections[1].localSource;
    expect(first.lines).toContain(`a=ssrc-group:FID ${ssrc} ${rtxSsrc}`);
    const held = first.patch({ sdp: `${OFFER}a=inactive` });
    expect(held.media[2]).not.toContain('a=ssrc');
    expect(held.patch({ sdp: OFFER }).sections).toEqual(first.sections);
    expect(open(OFFER).sdp).not.toMatch(/a=ssrc|simulcast/);
  });

  it.each([
    ['a=ice-pwd', 'a=x', 'a=ice-pwd'],
    ['a=rtcp-mux', 'a=x', 'a=rtcp-mux'],
    ['SHA-256', 'md5', 'a=fingerprint'],
    ['ab:ab:', '', '32 bytes'],
    ['t=0 0', 'a=ice-lite', 'full ICE'],
  ])('refuses an offer whose %s is spoilt', (from, to, cause) => {
    expect(refusal(() => open(OFFER.replace(from, to)))).toContain(cause);
  });
});
