import { describe, expect, it } from 'vitest';
import { open, refusal, sdp } from './support.ts';

/** The shape of the draft's examples (§6.4.2): audio and video bundled on one port. */
function bundled(audio, video) {
  return sdp(
    'a=group:BUNDLE foo bar',
    ['m=audio 10000 RTP/AVP 0 8 97', 'b=AS:200', 'a=mid:foo', 'a=rtpmap:97 iLBC/8000', audio ?? ''].join(
      '\r\n',
    ),
    ['m=video 10000 RTP/AVP 31 32', 'b=AS:1000', 'a=mid:bar', video ?? ''].join('\r\n'),
  );
}
const ids = (audio, video) => bundled(`a=session-mux-id:${audio}`, `a=session-mux-id:${video}`);
const answered = (leg) =>
  leg.lines.filter((line) => line.includes('session-mux-id')).map((line) => line.slice(17));
const shims = (leg) =>
  leg.links.flatMap(({ channels }) => channels.map(({ shim }) => shim && [shim.rtp, shim.rtcp]));

describe('answering session IDs', () => {
  it("answers the draft's offer, misspelt as it is, with two sessions on one port", () => {
    const leg = open(bundled('a=session-mxu-id:0 policy=suggest', 'a=session-mxu-id:1 policy=suggest'));
    expect(answered(leg)).toEqual(['0 policy=tentative', '1 policy=tentative']);
    expect(leg.links).toHaveLength(1);
    expect(leg.sessions).toMatchObject([
      { channel: 'link-0/sid-0', rtcp: { sessionBandwidth: 200_000 } },
      { channel: 'link-0/sid-1', rtcp: { sessionBandwidth: 1_000_000 } },
    ]);
  });

  it('puts RTCP on the RTP port for pairs, and keeps fixed values', () => {
    const leg = open(ids('10/11 policy=fixed', '254/255 policy=fixed'));
    expect(shims(leg)).toEqual([
      [10, 11],
      [254, 255],
    ]);
    expect(leg.links[0]).toMatchObject({ rtcpMux: true, remote: { rtcpPort: 10000 } });
    expect(leg.lines).not.toContain('a=rtcp-mux');
  });

  it('makes one session of lines with one ID', () => {
    expect(open(ids('7', '7')).sessions).toHaveLength(1);
  });

  it('renumbers a tentative conflict, and answers a fixed one with NoN', () => {
    expect(shims(open(ids('4/5', '5/6')))).toEqual([
      [0, 1],
      [2, 3],
    ]);
    const fixed = open(ids('4/5 policy=fixed', '5/6 policy=fixed'));
    expect(answered(fixed)).toEqual(['NoN policy=tentative', 'NoN policy=tentative']);
    expect(shims(fixed)).toEqual([undefined]);
  });

  it('falls back unless every line has an ID', () => {
    expect(answered(open(bundled('a=session-mux-id:0')))).toEqual([]);
    expect(refusal(() => open(ids('0', '256')))).toMatch(/line 15 .*0 to 255/);
  });
});

describe('offering session IDs', () => {
  const offered = () => open({ offer: { codecs: ['pcmu', 'mpv'], shim: true, feedback: false } });
  const mids = (text) => text.replaceAll('foo', '0').replaceAll('bar', '1');

  it.each([
    [
      'accepts',
      mids(ids('0 policy=suggest', '1 policy=suggest')),
      [
        [0, 0],
        [1, 1],
      ],
      2,
    ],
    [
      'renumbers',
      mids(ids('8 policy=fixed', '9 policy=fixed')),
      [
        [8, 8],
        [9, 9],
      ],
      2,
    ],
    ['says NoN', mids(ids('NoN', 'NoN')), [undefined], 1],
    ['knows only BUNDLE', mids(bundled()), [undefined], 1],
    ['knows neither', sdp('m=audio 20000 RTP/AVP 0', 'm=video 30000 RTP/AVP 32'), [undefined, undefined], 2],
  ])('follows an answerer that %s', (_, answer, expected, sessions) => {
    const leg = offered().patch({ sdp: answer });
    expect(shims(leg)).toEqual(expected);
    expect(leg.sessions).toHaveLength(sessions);
  });

  it('gives each session keys of its own', () => {
    const first = open({ offer: { shim: true, security: 'sdes' } });
    const second = open(first.sdp);
    const keys = (leg, side) => leg.links[0].channels.map(({ sdes }) => sdes[side]);
    const done = first.patch({ sdp: second.sdp });
    expect(keys(done, 'localKey')).toEqual(keys(second, 'remoteKey'));
    expect(keys(done, 'remoteKey')).toEqual(keys(second, 'localKey'));
    expect(new Set([...keys(done, 'localKey'), ...keys(done, 'remoteKey')]).size).toBe(4);
  });
});
