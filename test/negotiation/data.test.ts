import { expect, it } from 'vitest';
import { FINGERPRINT, open, sdp } from './support.ts';

const transport = (setup = 'actpass') => [
  'a=ice-ufrag:0123',
  'a=ice-pwd:0123456789012345678901',
  `a=setup:${setup}`,
  `a=fingerprint:sha-256 ${FINGERPRINT}`,
];
const data = (mid, ...more) => ['m=application 9 UDP/DTLS/SCTP webrtc-datachannel', `a=mid:${mid}`, ...more];
const AUDIO = ['m=audio 9 UDP/TLS/RTP/SAVPF 0', 'a=mid:a', 'a=rtcp-mux'];
const alone = (...more) => sdp(transport(), data('d', ...more));

it('answers data alone, with no RTP session and the default size', () => {
  const leg = open(alone('a=sctp-port:5001'));
  expect(leg).toMatchObject({
    kind: 'webrtc',
    sessions: [],
    sections: [],
    links: [{ dtls: { role: 'server' } }],
  });
  expect(leg.data).toEqual({ link: 'link-0', localPort: 5001, remotePort: 5001, maxMessageSize: 65536 });
  expect(leg.media[0]).toMatch(
    /^m=application 20000 UDP\/DTLS\/SCTP webrtc-datachannel\r\na=mid:d\r\na=ice-ufrag/,
  );
  expect(leg.media[0]).toMatch(/a=sctp-port:5001\r\na=max-message-size:262144\r\n$/);
});

it('lets data be first in a bundle, and rejects a second association', () => {
  const lines = [data('d', 'a=sctp-port:5000', 'a=max-message-size:0'), AUDIO, data('e', 'a=sctp-port:5001')];
  const leg = open(sdp('a=group:BUNDLE d a e', transport(), ...lines), { mode: 'sfu' });
  expect(leg).toMatchObject({
    links: [{}],
    sessions: [{}],
    sections: [{ mid: 'a' }],
    data: { maxMessageSize: 0 },
  });
  expect(leg.lines).toEqual(
    expect.arrayContaining(['a=group:BUNDLE d a', 'm=application 0 UDP/DTLS/SCTP webrtc-datachannel']),
  );
});

it('answers a new port with a new one, and zero with zero', () => {
  const moved = open(alone('a=sctp-port:5000')).patch({ sdp: alone('a=sctp-port:5002') });
  expect(moved.data).toMatchObject({ localPort: 5002, remotePort: 5002 });
  const closed = moved.patch({ sdp: alone('a=sctp-port:0') });
  expect([closed.data, closed.links.length, closed.lines.includes('a=sctp-port:0')]).toEqual([
    undefined,
    1,
    true,
  ]);
});

it.each([
  [alone(), /needs a=sctp-port/],
  [alone('a=sctp-port:70000'), /SCTP port must be a number/],
  [alone('a=sctp-port:5000', 'a=max-message-size:big'), /size must be a number/],
  [sdp(transport(), 'm=application 9 DTLS/SCTP 5000'), /only as UDP\/DTLS\/SCTP/],
  [sdp(data('d', 'a=sctp-port:5000')), /needs a=ice-ufrag/],
  [{ offer: { data: true } }, /offer.data needs security "webrtc"/],
  [{ offer: { codecs: [] } }, /empty only with offer.data/],
])('says why data cannot be served: %#', (request, cause) => {
  expect(() => open(request)).toThrow(cause);
});

it('offers data alone, keeps it while adding media, and withdraws it', () => {
  const offer = open({ offer: { security: 'webrtc', codecs: [], data: true } });
  expect([offer.media.length, offer.lines.includes('a=setup:actpass')]).toEqual([1, true]);
  const agreed = offer.patch({
    sdp: sdp('a=group:BUNDLE 0', transport('active'), data('0', 'a=sctp-port:6000')),
  });
  expect(agreed.data).toMatchObject({ localPort: 5000, remotePort: 6000 });
  const more = agreed.patch({ offer: { codecs: ['opus'] } });
  expect([more.links, more.data]).toEqual([agreed.links, agreed.data]);
  expect(more.sdp).toMatch(/BUNDLE 0 1.*m=application 20000.*m=audio 20000 UDP\/TLS\/RTP\/SAVPF/s);
  expect(more.patch({ offer: { data: false } }).media[0]).toMatch(
    /^m=application 0 UDP\/DTLS\/SCTP webrtc-datachannel/,
  );
});
