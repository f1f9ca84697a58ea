import { describe, expect, test } from 'vitest';
import { open, sdp } from './support.ts';

const OPUS = 'a=rtpmap:111 opus/48000/2';
const withRed = sdp('m=audio 5004 RTP/AVPF 63 111', OPUS, 'a=rtpmap:63 red/48000/2', 'a=fmtp:63 111/111');
const withoutRed = sdp('m=audio 5004 RTP/AVPF 111', OPUS);
const redOf = ({ state }) => JSON.stringify(state.leg).match(/"red":({.*?})/)?.[1];
const TERMS = '{"payloadType":63,"primary":111}';

describe.each(['sfu', 'mixer'])('RED in an offer that Weir makes in a %s room', (mode) => {
  test('stays in force when the answer accepts it, also through a hold', () => {
    let leg = open(withRed, { mode });
    for (const direction of ['sendrecv', 'inactive', 'sendrecv']) {
      const offered = leg.patch({ offer: { direction } });
      expect(offered.lines).toContain('a=fmtp:63 111/111');
      leg = offered.patch({ sdp: `${withRed}a=${direction}\r\n` });
      expect(redOf(leg)).toBe(TERMS);
    }
  });

  test('ends when the answer leaves it out', () => {
    expect(redOf(open(withRed, { mode }).patch({ offer: {} }).patch({ sdp: withoutRed }))).toBeUndefined();
  });

  test('is not taken from an answer to an offer without it', () => {
    expect(redOf(open(withoutRed, { mode }).patch({ offer: {} }).patch({ sdp: withRed }))).toBeUndefined();
  });
});
