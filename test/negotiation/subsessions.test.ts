import { describe, expect, it } from 'vitest';
import { open, refusal, sdp } from './support.ts';

/** The shape of the draft's examples (§4), with a payload type that both lines use. */
function described(audio, video, role = 'non-relay', ...more) {
  const prefix = (value) => `a=ssrc-prefix: ${role} 0x${value.toString(16)}`;
  return sdp(
    'a=group:BUNDLE 0 1',
    ['m=audio 49170 RTP/AVP 96 0', 'a=mid:0', 'a=rtpmap:96 opus/48000/2', prefix(audio)],
    ['m=video 49170 RTP/AVP 96', 'a=mid:1', 'a=rtpmap:96 VP8/90000', prefix(video), ...more],
  );
}
function withSlides(audio, video, slides) {
  const third = ['m=video 49170 RTP/AVP 34', 'a=mid:2', `a=ssrc-prefix: non-relay 0x${slides.toString(16)}`];
  return described(audio, video, 'non-relay', ...third).replace('BUNDLE 0 1', 'BUNDLE 0 1 2');
}
const OFFER = { offer: { subsessions: true, codecs: ['pcmu', 'vp8'] } };
const among = (...legs) => ({ others: legs.map(({ state }) => state) });
const written = (leg) =>
  leg.lines.filter((line) => line.startsWith('a=ssrc-prefix')).map((line) => line.slice(15));
const remotes = (leg) => leg.sessions.map(({ subsession }) => subsession.remotePrefix);

function linkRelays(...primaryLegs) {
  const offer = open(OFFER, among(...primaryLegs));
  const secondary = open(offer.sdp);
  return { primary: offer.patch({ sdp: secondary.sdp }), secondary };
}

describe('endpoints', () => {
  it("keeps the prefixes of the draft's first example, with the first bit changed", () => {
    const leg = open(described(0x111111, 0x222222));
    expect(written(leg)).toEqual(['relay 0x911111', 'relay 0xa22222']);
    expect(leg.links).toMatchObject([{ rtcpMux: true, channels: [{ id: 'link-0' }] }]);
    expect(leg.sessions.map(({ subsession }) => subsession)).toEqual([
      { remotePrefix: 0x111111, localPrefix: 0x911111, remoteBits: 24 },
      { remotePrefix: 0x222222, localPrefix: 0xa22222, remoteBits: 24 },
    ]);
    expect(leg.sections.map(({ formats }) => formats[0].codec)).toEqual(['opus', 'vp8']);
  });

  it("overrides video as in the draft's second example, and remaps its SSRCs", () => {
    const room = among(open(described(0x111100, 0xb33332)));
    const group = `a=ssrc-group:FID ${0x22222205} ${0x22222206}`;
    const leg = open(described(0x111111, 0x222222, 'non-relay', group), room);
    expect(written(leg)).toEqual(['relay 0x911111', 'relay 0x333333']);
    expect(remotes(leg)).toEqual([0x111111, 0xb33333]);
    expect(leg.sections[1].remoteSources).toEqual([
      { ssrc: 0xb3333305 },
      { ssrc: 0xb3333306, repairs: 0xb3333305 },
    ]);
    for (const video of [0xb33333, 0x222222]) {
      expect(leg.patch({ sdp: described(0x111111, video) }).sessions).toEqual(leg.sessions);
    }
  });

  it('never shares a prefix, whatever its direction, nor an id between kinds', () => {
    const first = open(described(0x111111, 0x111122));
    expect(remotes(first)).toEqual([0x111111, 0x810000]);
    expect(remotes(open(described(0x911111, 0x010000), among(first)))).toEqual([0x111112, 0x810001]);
  });

  it('gives a second line of one kind an id of its own, which is the same on every leg', () => {
    const leg = open(withSlides(0x111111, 0x222222, 0x444444));
    expect(remotes(leg)).toEqual([0x111111, 0x222222, 0x444444]);
    expect(remotes(open(withSlides(0x111100, 0x222200, 0x222201), among(leg)))).toEqual([
      0x111100, 0x222200, 0x444445,
    ]);
    expect(remotes(open(withSlides(0x111111, 0x222222, 0x222223)))).toEqual([0x111111, 0x222222, 0x810000]);
    const withoutCamera = withSlides(0x111111, 0x222222, 0x444444)
      .replace('m=video 49170', 'm=video 0')
      .replace('BUNDLE 0 1 2', 'BUNDLE 0 2');
    expect(remotes(leg.patch({ sdp: withoutCamera }))).toEqual([0x111111, 0x444444]);
  });

  it('is declined where Weir does not forward SSRCs', () => {
    expect(written(open(described(0x111111, 0x222222), { mode: 'sfu' }))).toEqual([]);
  });

  it("holds an endpoint to the prefixes of Weir's offer, or to none", () => {
    const leg = open(OFFER);
    expect(written(leg)).toEqual(['relay 0x010000', 'relay 0x020000']);
    expect(leg.patch({ sdp: described(0x810000, 0x820000) }).sessions[1].subsession.remoteBits).toBe(24);
    expect(refusal(() => leg.patch({ sdp: described(0x810000, 0x820001) }))).toMatch(/^invalid: SDP line 14/);
    const declined = leg.patch({ sdp: described(1, 2).replaceAll('ssrc-prefix', 'x') });
    expect(declined.sessions.map(({ subsession }) => subsession)).toEqual([undefined]);
  });
});

describe('relays', () => {
  it("keeps a second video line of a secondary's endpoint within the secondary's relay byte", () => {
    const { secondary } = linkRelays(open(described(0x111111, 0x222222)));
    const [, camera, slides] = remotes(open(withSlides(0x111111, 0x222222, 0x444444), among(secondary)));
    expect([camera & 0xff00, slides & 0xff00]).toEqual([0x2300, 0x2300]);
    expect((slides >> 16) & 0x7f).not.toBe((camera >> 16) & 0x7f);
  });

  it('links two, giving the secondary a block that no other leg touches', () => {
    const endpoint = open(described(0x111111, 0x222222));
    const { primary, secondary } = linkRelays(endpoint);
    expect(primary.sessions[0].subsession).toEqual({
      remotePrefix: 0x111200,
      localPrefix: 0x911200,
      remoteBits: 16,
    });
    expect(secondary.sessions[0].subsession).toEqual({
      remotePrefix: 0x911200,
      localPrefix: 0x111200,
      remoteBits: 8,
    });
    expect(remotes(open(described(0x111205, 0x222305), among(endpoint, primary)))).toEqual([
      0x111112, 0x222223,
    ]);
  });

  it('sets the block aside while the offer is pending', () => {
    const pending = open(OFFER);
    expect(remotes(open(described(0x010005, 0x020005), among(pending)))).toEqual([0x810100, 0x820100]);
  });

  it("keeps a secondary's endpoints in its block and off the link's own prefix", () => {
    const { secondary } = linkRelays();
    expect(remotes(open(described(0x010000, 0x020009), among(secondary)))).toEqual([0x810001, 0x020009]);
    expect(remotes(open(described(0x010100, 0x330000), among(secondary)))).toEqual([0x810001, 0x820001]);
  });

  it('keeps both roles whichever side offers again', () => {
    const { primary, secondary } = linkRelays();
    for (const [offerer, answerer] of [
      [primary, secondary],
      [secondary, primary],
    ]) {
      const offer = offerer.patch({ offer: {} });
      const answer = answerer.patch({ sdp: offer.sdp });
      expect(answer.sessions).toEqual(answerer.sessions);
      expect(offer.patch({ sdp: answer.sdp }).sessions).toEqual(offerer.sessions);
    }
  });

  it('refuses a second primary, and a secondary of a secondary', () => {
    const { primary, secondary } = linkRelays();
    const relay = described(0x444444, 0x555555, 'relay');
    for (const leg of [primary, open(described(0x111111, 0x222222))]) {
      expect(refusal(() => open(relay, among(leg)))).toMatch(/^conflict: .*is a primary relay/);
    }
    expect(refusal(() => open(relay, among(secondary)))).toMatch(/^conflict: .*already has a primary/);
    const offer = open(OFFER, among(secondary));
    expect(refusal(() => offer.patch({ sdp: open(offer.sdp).sdp }))).toMatch(/^conflict: .*only a primary/);
  });

  it('links again after losing its primary, if its endpoints still fit', () => {
    const endpoint = open(described(0x111111, 0x222222), among(linkRelays().secondary));
    expect(open(open(OFFER).sdp, among(endpoint)).sessions[0].subsession.remoteBits).toBe(8);
    expect(refusal(() => open(described(0x444444, 0x555555, 'relay'), among(endpoint)))).toContain('clash');
  });
});

describe('exhaustion', () => {
  it('runs out after 255 endpoints of a secondary, and reuses what is released', () => {
    const legs = [linkRelays().secondary];
    const join = () => open(described(0x111111, 0x222222), among(...legs));
    while (legs.length < 256) legs.push(join());
    expect(new Set(legs.flatMap(remotes)).size).toBe(512);
    expect(refusal(join)).toMatch(/^exhausted: .*endpoint prefixes for audio/);
    const [gone] = legs.splice(100, 1);
    expect(remotes(join())).toEqual(remotes(gone));
  });

  it('runs out after 256 secondary relays', () => {
    const legs = [];
    while (legs.length < 256) legs.push(linkRelays(...legs).primary);
    expect(refusal(() => open(OFFER, among(...legs)))).toMatch(/^exhausted: .*256 relay prefixes/);
    expect(refusal(() => open(described(0x111111, 0x222222), among(...legs)))).toMatch(/^exhausted/);
  });
});
