import { describe, expect, it } from 'vitest';
import { equivalentFormat } from '../../src/leg/formats.ts';
import { codecsOf, open, refusal, sdp } from './support.ts';

const key = (fill) => Buffer.alloc(30, fill).toString('base64');
const AVP = 'm=audio 5004 RTP/AVP 0';
const savp = (tag, fill = 1) => [
  'm=audio 5004 RTP/SAVP 0',
  `a=crypto:${tag} AES_CM_128_HMAC_SHA1_80 inline:${key(fill)}`,
];
const answer = (...lines) => ({ sdp: sdp(...lines), sdpType: 'answer' });
const versionOf = (leg) => leg.state.origin.version;
const sdesOf = (leg) => leg.links[0].channels[0].sdes;
const formatsOf = (leg) => leg.media[0].split('\r')[0].split(' ').slice(3).join(' ');

describe('a second answer', () => {
  it('may choose a codec and an m-line that the first did not', () => {
    const offered = open({ offer: { codecs: ['pcmu', 'pcma', 'vp8'], feedback: false } });
    const first = offered.patch(answer(AVP, 'm=video 0 RTP/AVP 96'));
    expect(first.links.map(({ id }) => id)).toEqual(['link-0', 'link-1']);
    const second = first.patch(
      answer('m=audio 6000 RTP/AVP 8', 'm=video 6002 RTP/AVP 96', 'a=rtpmap:96 VP8/90000'),
    );
    expect(second.sections.map(codecsOf)).toEqual([['8 pcma'], ['96 vp8']]);
    expect(second.links.map(({ remote }) => remote.port)).toEqual([6000, 6002]);
    expect(versionOf(second)).toBe(1);
  });

  it('is sent the offered key of the suite that it chooses', () => {
    const offered = open({ offer: { codecs: ['pcmu'], security: 'sdes' } });
    const gcm = `a=crypto:1 AEAD_AES_128_GCM inline:${Buffer.alloc(28).toString('base64')}`;
    const second = offered.patch(answer(savp(2)[0], gcm)).patch(answer(savp(2, 2)));
    expect(offered.sdp).toContain(`a=crypto:2 AES_CM_128_HMAC_SHA1_80 inline:${sdesOf(second).localKey}`);
    expect(sdesOf(second).remoteKey).toBe(key(2));
    expect(refusal(() => second.patch(answer(AVP)))).toContain('Weir offered sdes');
  });

  it('is refused once the peer has offered, or if BUNDLE has closed its ports', () => {
    const answered = open({ offer: { codecs: ['pcmu'] } }).patch(answer(AVP));
    expect(refusal(() => answered.patch({ sdp: sdp(AVP) }).patch(answer(AVP)))).toMatch(/^conflict/);
    const offered = open({ offer: { codecs: ['pcmu', 'vp8'], bundle: true } });
    const bundled = open(offered.sdp).sdp;
    const unbundled = { sdp: bundled.replace(/a=group.*\r\n/, ''), sdpType: 'answer' };
    expect(refusal(() => offered.patch({ sdp: bundled }).patch(unbundled))).toContain('BUNDLE');
  });
});

it('raises its version when its SDP changes, and only then', () => {
  const first = open(sdp(savp(1)));
  const refreshed = first.patch({ sdp: sdp(savp(1)) });
  expect(refreshed.sdp).toBe(first.sdp);
  const held = refreshed.patch({ sdp: sdp(savp(1), 'a=sendonly') });
  const resumed = held.patch({ sdp: sdp(savp(1)) });
  expect([held, resumed, resumed.patch({ offer: {} })].map(versionOf)).toEqual([2, 3, 3]);
  // The peer last saw the whole offer, not what its answer left of it.
  const narrowed = open({ offer: { codecs: ['pcmu', 'pcma'] } }).patch(answer(AVP));
  expect(versionOf(narrowed.patch({ offer: {} }))).toBe(2);
});

describe('between plain and SDES', () => {
  it("follows the peer's offer, on the same transport and never with an old key", () => {
    const secure = open(sdp(AVP)).patch({ sdp: sdp(savp(1)) });
    const plain = secure.patch({ sdp: sdp(AVP) });
    const again = plain.patch({ sdp: sdp(savp(1)) });
    expect([secure, plain, again].map(({ kind, links }) => `${kind} ${links[0].id}`)).toEqual([
      'sdes link-0',
      'plain link-0',
      'sdes link-0',
    ]);
    expect(sdesOf(plain)).toBeUndefined();
    expect(sdesOf(again).localKey).not.toBe(sdesOf(secure).localKey);
  });

  it("changes on the answer to Weir's offer, and not before", () => {
    const offered = open(sdp(AVP)).patch({ offer: { security: 'sdes' } });
    expect([offered.kind, sdesOf(offered), offered.media[0].split(' ')[2]]).toEqual([
      'plain',
      undefined,
      'RTP/SAVP',
    ]);
    const secure = offered.patch(answer(savp(2)));
    expect([secure.kind, sdesOf(secure).remoteKey]).toEqual(['sdes', key(1)]);
    const back = secure.patch({ offer: { security: 'plain' } });
    expect([back.kind, back.sdp.includes('crypto'), back.patch(answer(AVP)).kind]).toEqual([
      'sdes',
      false,
      'plain',
    ]);
    expect(refusal(() => secure.patch({ offer: { security: 'webrtc' } }))).toContain('cannot change');
  });

  it('lets an answer decline keys that were offered under RTP/AVP', () => {
    const offered = open(sdp(AVP, savp(1)[1])).patch({ offer: {} });
    expect([offered.patch(answer(AVP)).kind, offered.patch(answer(AVP, savp(1)[1])).kind]).toEqual([
      'plain',
      'sdes',
    ]);
  });
});

describe('formats', () => {
  it.each([
    ['18 G729a/8000', 'g729/8000'],
    ['9 G722/16000', 'g722/8000'],
    ['0 G711U/8000', 'pcmu/8000'],
    ['8 pcma', 'pcma/8000'],
    ['97 G722/16000', 'g722/8000'],
    ['3 opus/48000/2', 'opus/48000'],
    ['11 L16/16000', 'l16/16000'],
  ])('reads a=rtpmap:%s as %s', (map, expected) => {
    const [format] = open(sdp(`m=audio 5004 RTP/AVP ${map.split(' ')[0]}`, `a=rtpmap:${map}`)).sections[0]
      .formats;
    expect(`${format.codec}/${format.clockRate}`).toBe(expected);
  });

  const formats = (name, ...fmtps) => {
    const lines = fmtps.flatMap((fmtp, i) => [`a=rtpmap:${100 + i} ${name}`, `a=fmtp:${100 + i} ${fmtp}`]);
    return open(sdp(`m=audio 5004 RTP/AVP ${fmtps.map((_, i) => 100 + i).join(' ')}`, lines)).sections[0]
      .formats;
  };

  it.each([
    ['G7221/16000', 'bitrate=32000', ['bitrate=24000', 'bitrate=32000'], 101],
    ['G7221/16000', 'bitrate=32000', ['bitrate=24000'], undefined],
    ['iLBC/8000', 'mode=30', ['mode=20', ''], 101],
    ['AMR-WB/16000', 'mode-set=1,2', ['mode-set=8', '', 'mode-set=0,1,2'], 102],
    ['AMR/8000', 'mode-set=7', ['mode-set=0,2', 'octet-align=1'], undefined],
    [
      'mpeg4-generic/48000',
      'mode=AAC-hbr;config=11B0',
      ['mode=AAC-hbr;config=1188', 'config=11b0; mode=aac-hbr'],
      101,
    ],
    ['x-vendor/8000', 'a=2', ['a=1', 'a=2'], 101],
  ])('sends %s with %s to a leg with %j as %s', (name, sent, accepted, payloadType) => {
    const from = formats(name, sent);
    expect(equivalentFormat(from[0], from, formats(name, ...accepted))?.payloadType).toBe(payloadType);
  });

  it.each([
    ['18 101 0', [], '0 101 18'],
    ['18 0', ['8'], '0 18'],
    ['0 18', ['18'], '18 0'],
    ['3 18', ['18 0'], '18 3'],
    ['9 0', ['0'], '9 0'],
  ])('answers %s beside %j with %s', (offered, beside, expected) => {
    const phone = (list) => sdp(`m=audio 5004 RTP/AVP ${list}`, 'a=rtpmap:101 telephone-event/8000');
    const others = beside.map((list) => open(phone(list)).state);
    expect(formatsOf(open(phone(offered), { others }))).toBe(expected);
  });
});

describe("a room's codecs", () => {
  const room = { mode: 'sfu', codecs: ['PCMA', 'pcmu/8000', 'vp8', 'vp9'] };
  const video = ['96 H264', '97 rtx', '98 VP9', '99 VP8', '100 rtx'].map((map) => `a=rtpmap:${map}/90000`);

  it('narrow and order the answer, and leave RTX and DTMF', () => {
    const audio = ['m=audio 5004 RTP/AVP 9 0 8 101', 'a=rtpmap:101 telephone-event/8000'];
    const leg = open(
      sdp(audio, 'm=video 5006 RTP/AVPF 96 97 98 99 100', video, 'a=fmtp:97 apt=96', 'a=fmtp:100 apt=99'),
      room,
    );
    expect(leg.sections.map(codecsOf)).toEqual([
      ['8 pcma', '0 pcmu', '101 telephone-event'],
      ['99 vp8', '98 vp9', '100 rtx'],
    ]);
  });

  it("are Weir's offer, and are named when a leg has none of them", () => {
    expect(formatsOf(open({ offer: {} }, room))).toBe('8 0 110 101');
    expect(refusal(() => open(sdp('m=audio 5004 RTP/AVP 9'), room))).toContain('(PCMA, pcmu/8000, vp8, vp9)');
    expect(refusal(() => open({ codecs: ['opus'] }, room))).toContain('whose codecs are PCMA');
  });
});
