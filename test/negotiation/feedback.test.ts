import { describe, expect, it } from 'vitest';
import { open, sdp } from './support.ts';

const AUDIO = 'm=audio 5004 RTP/AVPF 0 8';

describe('ECN', () => {
  const offer = (value) =>
    sdp(AUDIO, `a=ecn-capable-rtp:${value}`, 'a=rtcp-fb:* nack ecn', 'a=rtcp-xr:ecn-sum');

  it.each([
    [' rtp', { method: 'rtp', send: true, receive: true, ect: '0' }],
    [' ice,leap,rtp mode=setonly; ect=1', { method: 'leap', send: false, receive: true, ect: '1' }],
    ['ice rtp ect=random mode=readonly', { method: 'rtp', send: true, receive: false, ect: 'random' }],
    [' x-new,rtp nonce=1', { method: 'rtp', send: true, receive: true, ect: '0' }],
  ])('answers "%s" with one method and no nonce', (value, ecn) => {
    const leg = open(offer(value));
    expect(leg.sessions[0].ecn).toEqual(ecn);
    expect(leg.sections[0].formats[1].feedback).toEqual(['nack ecn']);
    expect(leg.lines.filter((line) => line.includes('ecn'))).toEqual([
      'a=rtcp-fb:* nack ecn',
      'a=rtcp-xr:ecn-sum',
      `a=ecn-capable-rtp: ${ecn.method} mode=setread; ect=0`,
    ]);
  });

  it.each([
    ['without a common method', ' ice', {}],
    ['without the addon', ' rtp', { native: false }],
  ])('promises no ECN feedback %s', (_, value, overrides) => {
    const leg = open(offer(value), overrides);
    expect(leg.sessions[0].ecn).toBeUndefined();
    expect(leg.sdp).not.toContain('ecn');
  });

  it('is on only if both the offer and the answer have it', () => {
    const ecnOf = (ecn, answer) =>
      open({ offer: { codecs: ['pcmu'], ecn } }).patch({ sdp: answer }).sessions[0].ecn;
    expect(ecnOf(true, offer(' leap mode=readonly'))).toMatchObject({ method: 'leap', receive: false });
    expect(ecnOf(true, sdp(AUDIO))).toBeUndefined();
    expect(ecnOf(false, offer(' rtp'))).toBeUndefined();
  });
});

describe('pause', () => {
  it.each([
    [1, 1],
    [2, 3],
    [3, 2],
    [4, 5],
    [5, 4],
    [6, 6],
    [7, 8],
    [8, 7],
  ])('answers config %i with %i', (offered, config) => {
    const leg = open(sdp(AUDIO, `a=rtcp-fb:* ccm pause config=${offered}`));
    expect(leg.sections[0].formats[0].pause).toEqual({ config, nowait: false });
    expect(leg.lines).toContain(`a=rtcp-fb:* ccm pause${config === 1 ? '' : ` config=${config}`}`);
  });

  it('keeps each line to its payload type, and drops an unknown config', () => {
    const leg = open(
      sdp(
        AUDIO,
        'a=rtcp-fb:0 ccm pause config=9',
        'a=rtcp-fb:8 ccm pause nowait',
        'a=rtcp-fb:0 ccm tmmbr smaxpr=120',
      ),
    );
    expect(leg.sections[0].formats.map(({ pause, feedback }) => [pause, feedback])).toEqual([
      [undefined, ['ccm tmmbr']],
      [{ config: 1, nowait: true }, []],
    ]);
  });

  it("takes Weir's side from the answer to its offer", () => {
    const leg = open({ offer: { codecs: ['pcmu'], pause: true } });
    expect(leg.lines).toContain('a=rtcp-fb:* ccm pause nowait');
    const { sections } = leg.patch({ sdp: sdp(AUDIO, 'a=rtcp-fb:0 ccm pause config=4') });
    expect(sections[0].formats[0].pause).toEqual({ config: 5, nowait: false });
  });
});
