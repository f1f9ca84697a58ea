import fc from 'fast-check';
import { parse } from 'sdp-transform';
import { expect, it } from 'vitest';
import { Refusal } from '../../src/base/refusal.ts';
import { forAll, list } from '../support/properties.ts';
import { open, sdp } from './support.ts';

const OFFERS = [
  {},
  { bundle: true, ecn: true, pause: true, ptime: 40 },
  { subsessions: true, security: 'sdes' },
  { shim: true, security: 'sdes' },
  { security: 'webrtc', ecn: true },
  { security: 'dtls', rtcpMux: false },
].map((offer) => open({ offer }));
OFFERS.push(
  open(
    { offer: { codecs: ['pcmu'] } },
    { others: [open(sdp('m=image 5008 udptl t38', 'a=T38FaxVersion:0')).state] },
  ),
);

/** For each offer, itself and an answer, as a full ICE agent would write them. */
const TEXTS = OFFERS.map(({ sdp }) => {
  const offer = `${sdp.replace('a=ice-lite\r\n', '')}a=ssrc-group:FID 1 2\r\na=rid:a send\r\na=simulcast:send a\r\n`;
  return [offer, open(offer).sdp.replace('a=ice-lite\r\n', '')];
});
const inline = (mki) => `inline:${Buffer.alloc(46, mki).toString('base64')}|2^20|${mki}:4`;
const LINES = [
  ...TEXTS.flat().flatMap((text) => text.split('\r\n')),
  ...[1, 2, 4].map((tag) => `a=crypto:${tag} AES_CM_256_HMAC_SHA1_80 ${inline(1)};${inline(2)}`),
];
const TOKENS = [
  '',
  '0',
  '-1',
  '96',
  '65535',
  '4294967296',
  '1e3',
  '*',
  'NoN',
  '__proto__',
  '::',
  '0.0.0.0',
  'video',
  'non-relay',
  '\0',
  '\n',
  '\u0085',
  '/',
];

const edit = fc.oneof(
  fc.tuple(fc.constant('drop'), fc.nat()),
  fc.tuple(fc.constant('insert'), fc.nat(), fc.constantFrom(...LINES, 'a=bundle-only', 'a=inactive')),
  fc.tuple(fc.constant('token'), fc.nat(), fc.oneof(fc.constantFrom(...TOKENS), fc.string()), fc.nat()),
);

function mutate(text, edits) {
  const lines = text.split('\r\n');
  for (const [kind, position, value, which] of edits) {
    const at = 1 + (position % (lines.length - 1));
    const parts = lines[at].split(/([ :=/;])/);
    if (kind === 'drop') lines.splice(at, 1);
    else if (kind === 'insert') lines.splice(at, 0, value);
    else lines[at] = parts.with(which % parts.length, value).join('');
  }
  return lines.join('\r\n');
}

function attempt(action) {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return undefined;
  }
}

function expectSound({ links, sessions, sections, sdp, state }) {
  const unique = (values) => expect(new Set(values).size).toBe(values.length);
  unique(links.map(({ id }) => id));
  unique(sessions.map(({ id }) => id));
  unique(sections.map(({ mid }) => mid));
  for (const { link, channel } of sessions) {
    expect(links.find(({ id }) => id === link).channels.map(({ id }) => id)).toContain(channel);
  }
  for (const { session, formats } of sections) {
    expect(sessions.map(({ id }) => id)).toContain(session);
    expect(formats.length).toBeGreaterThan(0);
    unique(formats.map(({ payloadType }) => payloadType));
  }
  expect(sdp).toMatch(/^([a-z]=[ -~]+\r\n)+$/);
  if (state.awaitingAnswer) return;
  const inUse = links.filter(({ id }) => sessions.some(({ link }) => link === id));
  for (const { ice, dtls, channels } of inUse) {
    if (state.leg.kind === 'dtls') expect(dtls.role).toBeDefined();
    if (state.leg.kind === 'webrtc') expect(ice.remote).toBeDefined();
    if (state.leg.kind === 'sdes') for (const { sdes } of channels) expect(sdes.remoteKey).toBeDefined();
  }
  const live = parse(sdp).media.filter(
    ({ type, port, protocol }) =>
      port > 0 &&
      protocol !== 'UDP/DTLS/SCTP' &&
      !state.leg.opaque?.some(({ flow }) => flow === `${type} ${protocol.toLowerCase()}`),
  );
  expect(live.map(({ type }) => type)).toEqual(sections.map(({ kind }) => kind));
}

it('turns damaged SDP into a sound leg or a refusal, at every step of its life', () => {
  let accepted = 0;
  const damage = list(edit, 1, 8);
  const cases = fc.tuple(
    fc.nat(OFFERS.length - 1),
    damage,
    damage,
    fc.constantFrom('translator', 'sfu', 'mixer'),
  );
  forAll(
    cases,
    ([which, first, second, mode]) => {
      const [offer, answer] = TEXTS[which];
      const created = attempt(() => open(mutate(offer, first), { mode }));
      const changed = created && attempt(() => created.patch({ sdp: mutate(offer, second) }));
      const answered = attempt(() => OFFERS[which].patch({ sdp: mutate(answer, first) }));
      const legs = [created, changed, answered].filter(Boolean);
      const again = legs.flatMap(
        (leg) => attempt(() => leg.patch({ offer: { codecs: ['pcmu', 'vp8'] } })) ?? [],
      );
      [...legs, ...again].forEach(expectSound);
      accepted += legs.length;
    },
    1000,
  );
  expect(accepted).toBeGreaterThan(500);
});

it('writes nothing that another parser finds out of grammar', () => {
  const unknown = OFFERS.flatMap(({ sdp }) => {
    const session = parse(sdp);
    return [session, ...session.media].flatMap(({ invalid = [] }) =>
      invalid.map(({ value }) => value.split(':')[0]),
    );
  });
  // It does not know these attributes at all.
  expect([...new Set(unknown)].sort()).toEqual([
    'T38FaxVersion',
    'ecn-capable-rtp',
    'rtcp-xr',
    'session-mux-id',
    'ssrc-prefix',
  ]);
});
