import { expect, test } from 'vitest';
import { open, refusal, sdp } from './support.ts';

const answered = (profile, ...attributes) =>
  open(
    sdp(
      `m=audio 5004 ${profile} 0`,
      attributes.map((text) => `a=${text}`),
    ),
  ).lines.filter((line) => /^a=(rtcp-fb|rtcp-rsize)/.test(line));

test('reduced size and ECN feedback are agreed only under the feedback profile', () => {
  const attributes = ['rtcp-rsize', 'rtcp-fb:* nack ecn', 'ecn-capable-rtp: leap'];
  expect(answered('RTP/AVPF', ...attributes)).toEqual(['a=rtcp-fb:* nack ecn', 'a=rtcp-rsize']);
  expect(answered('RTP/AVP', ...attributes)).toEqual([]);
  const offer = { media: [{ kind: 'audio' }], ecn: true, feedback: false };
  expect(refusal(() => open({ offer }))).toBe('invalid: offer.ecn needs the feedback profile');
});

test('a feedback line with a word that is not understood is not answered as if it were', () => {
  const attributes = ['rtcp-fb:0 nack pli foo', 'rtcp-fb:0 ccm tmmbr smaxpr=120'];
  expect(answered('RTP/AVPF', ...attributes)).toEqual(['a=rtcp-fb:0 ccm tmmbr']);
});
