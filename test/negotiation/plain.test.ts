import { describe, expect, it } from 'vitest';
import { renegotiate } from '../../src/negotiation/index.ts';
import { codecsOf, context, open, refusal, sdp } from './support.ts';

const AUDIO = ['m=audio 5004 RTP/AVP 0 111', 'a=rtpmap:111 opus/48000/2'];
const VIDEO = ['m=video 5006 RTP/AVPF 96', 'a=rtpmap:96 VP8/90000'];
const BUNDLED = sdp('a=group:BUNDLE a v', AUDIO, 'a=mid:a', 'a=rtcp-mux', VIDEO, 'a=mid:v', 'a=rtcp-mux');

describe('answering', () => {
  it('gives each unbundled line its own pair of ports', () => {
    const leg = open(sdp(AUDIO, 'a=ptime:30', 'a=maxptime:60', VIDEO, 'a=sendonly'));
    expect(leg.media).toEqual([
      'm=audio 21000 RTP/AVP 0 111\r\na=sendrecv\r\na=rtpmap:0 PCMU/8000\r\na=rtpmap:111 opus/48000/2\r\na=ptime:30\r\n',
      'm=video 21002 RTP/AVPF 96\r\na=recvonly\r\na=rtpmap:96 VP8/90000\r\n',
    ]);
    expect(leg.links[0]).toEqual({
      id: 'link-0',
      port: 'own',
      rtcpMux: false,
      latch: 'port',
      sources: 1,
      remote: { address: '127.0.0.2', port: 5004, rtcpAddress: '127.0.0.2', rtcpPort: 5005 },
      channels: [{ id: 'link-0' }],
    });
    expect(leg.sections).toMatchObject([
      { mid: '0', session: 'link-0', send: true, receive: true, ptime: 30, maxPtime: 60, single: false },
      { mid: '1', session: 'link-1', send: false, receive: true },
    ]);
    expect(leg.sessions.map(({ rtcp }) => rtcp.feedbackProfile)).toEqual([false, true]);
  });

  it('sends RTCP where a=rtcp says, unless it is multiplexed', () => {
    const offer = sdp(AUDIO, 'a=rtcp:6001 IN IP4 127.0.0.3');
    expect(open(offer).links[0].remote).toMatchObject({ rtcpAddress: '127.0.0.3', rtcpPort: 6001 });
    expect(open(`${offer}a=rtcp-mux`).links[0].remote).toMatchObject({
      rtcpAddress: '127.0.0.2',
      rtcpPort: 5004,
    });
  });

  it("keeps a peer without rtcp-mux from sending RTCP to the next worker's shared port", () => {
    expect(open({ sdp: sdp(AUDIO), port: 'shared' }).lines).toContain('a=rtcp:20000');
  });

  it('reads and writes IPv6, in the form that sockets report', () => {
    const leg = open(sdp(AUDIO, 'c=IN IP6 0:0:0:0:0:0:0:01'), { address: '::1' });
    expect(leg.links[0].remote.address).toBe('::1');
    expect(leg.lines).toContain('c=IN IP6 ::1');
  });

  it('lets a line override the direction of the session', () => {
    const leg = open(sdp('a=inactive', AUDIO, VIDEO, 'a=recvonly'));
    expect(leg.sections).toMatchObject([
      { send: false, receive: false },
      { send: true, receive: false },
    ]);
  });

  it('puts bundled audio and video in one session at the tagged address', () => {
    const leg = open(BUNDLED.replace('a v', 'v a'));
    expect(leg.links).toMatchObject([{ rtcpMux: true, sources: 2, remote: { port: 5006 } }]);
    expect(leg.sessions).toHaveLength(1);
    expect(leg.sections.map(({ mid }) => mid)).toEqual(['a', 'v']);
    expect(leg.lines).toContain('a=group:BUNDLE v a');
  });

  it('takes port zero for a rejection only without bundle-only', () => {
    const offer = BUNDLED.replace('5006', '0');
    expect(open(offer).lines).toContain('a=group:BUNDLE a');
    expect(open(`${offer}a=bundle-only`).media[1]).toMatch(/^m=video 21000 /);
  });

  it('never lets one payload type or extension id mean two things in a session', () => {
    const video = ['m=video 5004 RTP/AVP 111 34', 'a=mid:v', 'a=rtpmap:111 VP8/90000', 'a=extmap:1 urn:x:b'];
    const offer = sdp('a=group:BUNDLE a v', AUDIO, 'a=mid:a', 'a=extmap:1 urn:x:a', video);
    expect(open(offer).sections[1]).toMatchObject({ formats: [{ payloadType: 34 }], extensions: [] });
    expect(open(offer.replace('111 34', '111')).media[1]).toMatch(/^m=video 0 /);
  });

  it('does not agree to Opus parameters that it does not know', () => {
    const fmtp = 'a=fmtp:111 x-new=1; useinbandfec=1;minptime=10;stereo=1';
    const { lines } = open(sdp('m=audio 5004 RTP/AVP 111', 'a=rtpmap:111 opus/48000/2', fmtp));
    expect(lines).toContain('a=fmtp:111 useinbandfec=1;stereo=1');
  });

  it('declines what cannot survive rewriting, and whatever depends on it', () => {
    const maps = ['96 X-NEW', '97 rtx', '98 red', '99 rtx', '100 ulpfec', '101 flexfec-03', '77 VP8'];
    const offer = sdp(
      'm=video 5004 RTP/AVPF 96 97 98 99 100 101 77',
      maps.map((map) => `a=rtpmap:${map}/90000`),
      ['a=rtcp-mux', 'a=fmtp:97 apt=96', 'a=fmtp:99 apt=98', 'a=rtcp-fb:98 nack'],
      ['a=extmap:1/sendonly urn:x:new', 'a=extmap:2 urn:ietf:params:rtp-hdrext:encrypt urn:x:new'],
      'a=extmap:3 http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01',
      ['a=rtcp-fb:* transport-cc', 'a=rtcp-fb:* ack ccfb'],
    );
    const leg = open(offer);
    expect(codecsOf(leg.sections[0])).toEqual(['96 x-new', '97 rtx']);
    expect(leg.lines.filter((line) => /extmap|rtcp-fb/.test(line))).toEqual([
      'a=extmap:1/recvonly urn:x:new',
      'a=rtcp-fb:* ack ccfb',
    ]);
  });

  it('accepts only what it understands where it must read the media', () => {
    const offer = sdp(
      'm=audio 5004 RTP/AVP 18 9 0',
      'a=extmap:1 urn:x:new',
      'a=extmap:2 urn:ietf:params:rtp-hdrext:ntp-56',
    );
    expect(codecsOf(open(offer, { mode: 'sfu' }).sections[0])).toEqual(['9 g722', '0 pcmu']);
    expect(open(offer, { mode: 'mixer' }).sections[0]).toMatchObject({
      formats: [{ codec: 'g722' }, { codec: 'pcmu' }],
      extensions: [{ id: 2 }],
    });
  });

  it("keeps parameters as text, and does not pass the peer's parameter sets off as its own", () => {
    const fmtp = 'a=fmtp:96 Profile-Level-Id=42e000; sprop-parameter-sets=Z0I=,aM4=; packetization-mode=1';
    const leg = open(sdp('m=video 5004 RTP/AVP 96', 'a=rtpmap:96 H264/90000', fmtp));
    expect(leg.sections[0].formats[0].parameters).toEqual({
      'profile-level-id': '42e000',
      'sprop-parameter-sets': 'Z0I=,aM4=',
      'packetization-mode': '1',
    });
    expect(leg.lines).toContain('a=fmtp:96 Profile-Level-Id=42e000; packetization-mode=1');
  });

  it("inherits the session's extensions, but only so many", () => {
    const many = Array.from({ length: 100 }, (_, at) => `a=extmap:${at + 2} urn:x:${at}`);
    const offer = sdp(`a=extmap:1 urn:${'x'.repeat(200)}`, many, AUDIO, 'a=extmap:2 urn:x:own');
    const { extensions } = open(offer).sections[0];
    expect(extensions).toHaveLength(32);
    expect(extensions.slice(0, 2).map(({ uri }) => uri)).toEqual(['urn:x:own', 'urn:x:1']);
  });

  it('reads sources and their groups', () => {
    const groups = ['a=ssrc-group:SIM 1 4294967295', 'a=ssrc-group:FID 1 2', 'a=ssrc-group:FEC-FR 1 3'];
    expect(open(sdp(VIDEO, groups, 'a=ssrc:1 cname:x', 'a=ssrc:1 msid:y')).sections[0].remoteSources).toEqual(
      [
        { ssrc: 1, layer: 0 },
        { ssrc: 4294967295, layer: 1 },
        { ssrc: 2, repairs: 1 },
      ],
    );
  });

  it('reads what governs RTCP, adding up the bandwidths of a bundle', () => {
    const audio = ['b=AS:64', 'b=RS:800', 'b=RR:0', 'a=rtcp-rsize', 'a=rtcp-fb:* trr-int 500', 'a=mid:a'];
    const xr = 'a=rtcp-xr:pkt-loss-rle=100 voip-metrics rcvr-rtt=all ecn-sum';
    const leg = open(sdp('a=group:BUNDLE a v', AUDIO, audio, xr, VIDEO, 'b=TIAS:500000', 'a=mid:v'));
    expect(leg.sessions[0].rtcp).toEqual({
      feedbackProfile: true,
      reducedSize: true,
      sessionBandwidth: 564000,
      senderBandwidth: 800,
      receiverBandwidth: 0,
      minimumInterval: 500,
      extendedReports: ['pkt-loss-rle', 'rcvr-rtt'],
    });
    expect(leg.lines).toContain('a=rtcp-xr:pkt-loss-rle=100 rcvr-rtt=all');
  });
});

describe('SDP as devices write it', () => {
  const clean = sdp(AUDIO, 'a=rtcp-mux', 'a=sendonly', VIDEO, 'a=rtcp-fb:96 nack pli');
  it.each([
    ['a byte-order mark', `\ufeff${clean}`],
    ['LF endings', clean.replaceAll('\r', '')],
    ['CR endings', clean.replaceAll('\n', '')],
    ['padding and blank lines', clean.replaceAll(' ', ' \t').replaceAll('\r\n', '  \r\n\r\n ')],
    ['upper case', clean.toUpperCase()],
    ['lower case', clean.toLowerCase()],
    ['a closing NUL', `${clean}\0`],
    ['no o=, s= or t=', clean.replace(/^[ost]=.*\r\n/gm, '')],
    ['unknown lines', `${clean}y=0100\r\na=x-vendor:é\r\nb=X-YZ:big\r\na=rtcp-mux-maybe\r\na=fmtp:t38 x`],
    ['Opus without its channels', clean.replace('48000/2', '48000')],
  ])('is not misread for %s', (_, text) => {
    const { links, sessions, sections } = open(clean);
    expect(open(text).state.leg).toEqual({
      kind: 'plain',
      cname: expect.any(String),
      links,
      sessions,
      sections,
    });
  });

  it('loses only the lines that are of no use', () => {
    const unusable = ['m=image 5008 tcptl t38', 'm=video 5010 RTP/AVP 96', 'm=audio 9 TCP/RTP/AVP 0'];
    const leg = open(sdp(unusable, 'c=IN IP4 name.example', 'm=audio 5004 RTP/SAVP 0', AUDIO));
    expect(leg.media.map((media) => media.split('\r')[0])).toEqual([
      'm=image 0 tcptl t38',
      'm=video 0 RTP/AVP 96',
      'm=audio 0 TCP/RTP/AVP 0',
      'm=audio 0 RTP/SAVP 0',
      'm=audio 21000 RTP/AVP 0 111',
    ]);
  });

  it.each([
    ['hello', /line 1 \("hello"\): expected <letter>=/],
    ['', /sdp is empty/],
    [Buffer.from(sdp(AUDIO), 'utf16le').toString(), /line 1 .*not UTF-16/],
    [sdp(), /no m= line/],
    [sdp('m=audio 70000 RTP/AVP 0'), /line 6 .*port must be/],
    [sdp('m=audio 65535 RTP/AVP 0'), /line 6 .*no next port/],
    [sdp('m=audio 5004 RTP/AVP 128'), /line 6 .*payload type/],
    [sdp('m=audio 5004 RTP/AVP 96'), /no m-line is usable. SDP line 6 .*rtpmap/],
    [sdp('m=audio 5004 RTP/AVP 96', 'a=rtpmap:96 opus'), /line 7 .*clock rate/],
    [sdp(AUDIO, 'c=IN IP4 phone.example'), /line 8 .*host names are not resolved/],
    [sdp(AUDIO, 'a=ptime:soon'), /line 8 .*milliseconds/],
    [sdp(AUDIO, 'a=fmtp:111 a=1\u0085a=inactive'), /line 8 .*printable/],
    [sdp(AUDIO, 'a=mid:x', VIDEO, 'a=mid:x'), /line 11 .*this mid/],
    [sdp(AUDIO).replace(/^c=.*\r\n/m, ''), /line 5 .*no c= line/],
    [sdp(Array(17).fill('m=audio 5004 RTP/AVP 0')), /line 22 .*more than 16 transports/],
  ])('names the fault in bad SDP (%#)', (text, message) => {
    expect(refusal(() => open(text))).toMatch(new RegExp(`^invalid: .*${message.source}`));
  });
});

describe('renegotiation', () => {
  it('holds with 0.0.0.0 and resumes on the same link', () => {
    const first = open(sdp(AUDIO));
    const held = first.patch({ sdp: sdp(AUDIO, 'c=IN IP4 0.0.0.0') });
    expect(held.links[0].remote).toBeUndefined();
    expect(held.sections[0].send).toBe(false);
    const resumed = held.patch({ sdp: sdp(AUDIO) });
    expect(resumed.state.leg).toEqual(first.state.leg);
    expect(resumed.lines[1]).toBe(first.lines[1]);
  });

  it("does not hand a closed line's ports to another", () => {
    const first = open(sdp(AUDIO, VIDEO));
    const next = first.patch({ sdp: sdp('m=audio 0 RTP/AVP 0', VIDEO, AUDIO) });
    expect(next.sections.map(({ session }) => session)).toEqual(['link-1', 'link-2']);
  });

  it('keeps the link and session of a bundle whose tagged line goes', () => {
    const next = open(BUNDLED).patch({ sdp: BUNDLED.replace('5004', '0') });
    expect(next.sessions).toMatchObject([{ id: 'link-0', link: 'link-0' }]);
    expect(next.links[0].remote.port).toBe(5006);
  });

  it('changes latching alone without a new description', () => {
    const first = open(sdp(AUDIO));
    const next = first.patch({ latch: 'nat', latchFrom: '127.0.0.0/8' });
    expect(next.sdp).toBe(first.sdp);
    expect(next.patch({ sdp: sdp(AUDIO) }).links[0]).toMatchObject({
      latch: 'nat',
      latchFrom: '127.0.0.0/8',
    });
    expect(renegotiate(first.state, {}, context())).toBe(first.state);
  });

  it.each([
    [{}, 'a leg needs one of sdp, codecs and offer'],
    [{ sdp: sdp(AUDIO), offer: {} }, 'give only one of'],
    [{ sdp: sdp(AUDIO), ptime: 20 }, 'ptime applies only to a leg made from codecs'],
    [{ sdp: sdp(AUDIO), latchFrom: '127.0.0.1' }, 'latchFrom needs latch "nat"'],
    [{ sdp: sdp(AUDIO), latch: 'nat', latchFrom: '127.0.0.1/33' }, 'CIDR'],
  ])('refuses a request that would be half obeyed (%#)', (request, message) => {
    expect(refusal(() => open(request))).toContain(message);
  });
});

describe("Weir's offer", () => {
  const offer = { codecs: ['opus', 'pcmu', 'vp8'] };

  it('opens ports but carries nothing until it is answered', () => {
    const leg = open({ offer: { ...offer, videoDirection: 'recvonly' } });
    expect(leg.state.awaitingAnswer).toBe(true);
    expect(leg.links).toMatchObject([{ rtcpMux: false }, { rtcpMux: false }]);
    expect(leg.sections).toEqual([]);
    const answered = leg.patch({
      sdp: sdp('m=audio 5004 RTP/AVPF 0 8', VIDEO, 'a=rtcp-mux', 'a=rtcp-fb:96 goog-remb'),
    });
    expect(answered.state.awaitingAnswer).toBe(false);
    expect(answered.links).toMatchObject([{ rtcpMux: false }, { rtcpMux: true }]);
    expect(answered.sections).toMatchObject([
      { formats: [{ codec: 'pcmu' }], send: true, receive: true },
      { formats: [{ codec: 'vp8', feedback: ['goog-remb'] }], send: true, receive: false },
    ]);
  });

  it('works whether or not BUNDLE is accepted', () => {
    const leg = open({ offer: { ...offer, bundle: true } });
    expect(leg.patch({ sdp: sdp(AUDIO, VIDEO) }).links).toHaveLength(2);
    expect(leg.patch({ sdp: open(leg.sdp).sdp }).links).toMatchObject([{ id: 'link-0', sources: 2 }]);
  });

  it('still hears a codec that the answer renumbered', () => {
    const leg = open({ offer: { codecs: ['opus'] } }).patch({
      sdp: sdp('m=audio 5004 RTP/AVPF 99', 'a=rtpmap:99 opus/48000/2'),
    });
    expect(codecsOf(leg.sections[0])).toEqual(['99 opus', '111 opus']);
  });

  it("offers again with the peer's lines and numbers, leaving media as it was", () => {
    const first = open(sdp('m=image 5008 tcptl t38', 'm=audio 5004 RTP/AVP 96', 'a=rtpmap:96 opus/48000/2'));
    const again = first.patch({ offer: { codecs: ['opus', 'vp8'], audioDirection: 'recvonly' } });
    expect(again.lines.filter((line) => line.startsWith('m='))).toEqual([
      'm=image 0 tcptl t38',
      'm=audio 21000 RTP/AVP 96',
      'm=video 21002 RTP/AVP 112',
    ]);
    expect(again.media[1]).toContain('a=sendonly');
    expect(again.sections).toEqual(first.sections);
    expect(again.links[0]).toEqual(first.links[0]);
    expect(again.patch({ sdp: open(again.sdp).sdp }).sections.map(({ mid }) => mid)).toEqual(['1', '2']);
  });

  it("gives way to the peer's offer when the two cross", () => {
    const crossed = open(sdp(AUDIO))
      .patch({ offer })
      .patch({ sdp: sdp(AUDIO), sdpType: 'offer' });
    expect(crossed.state.awaitingAnswer).toBe(false);
    expect(crossed.links).toHaveLength(1);
    expect(refusal(() => crossed.patch({ sdp: sdp(AUDIO), sdpType: 'answer' }))).toMatch(/^conflict/);
  });

  it('refuses an answer to some other offer', () => {
    const leg = open({ offer });
    expect(refusal(() => leg.patch({ sdp: sdp(AUDIO) }))).toContain("1 m-lines, and Weir's offer has 2");
    expect(refusal(() => leg.patch({ sdp: sdp(VIDEO, AUDIO) }))).toMatch(/line 6 .*offered audio/);
  });

  it.each([
    [{ ecn: true }, { native: false }, 'offer.ecn needs the native addon'],
    [{ security: 'sdes' }, { native: false }, 'native addon'],
    [{ shim: true, subsessions: true }, {}, 'offer.shim conflicts'],
    [{ security: 'webrtc', bundle: false }, {}, 'offer.bundle conflicts'],
    [{ subsessions: true }, { mode: 'sfu' }, 'needs a translator room'],
    [{ codecs: ['g729'] }, { mode: 'mixer' }, 'g729 cannot be asked for in a mixer room'],
  ])('refuses to offer what it cannot do (%#)', (request, overrides, message) => {
    expect(refusal(() => open({ offer: request }, overrides))).toContain(message);
  });
});
