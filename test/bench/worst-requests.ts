// The costliest messages that fit in the limits. Each entry prepares a server, and returns what sends one.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import WebSocket from 'ws';

export function scratch() {
  const path = mkdtempSync(join(tmpdir(), 'weir-'));
  return { path, remove: () => rmSync(path, { recursive: true, force: true }) };
}

const times = (count: number, make) => Array.from({ length: count }, (_, index) => make(index));
const ICE = ['a=ice-ufrag:first', `a=ice-pwd:${'p'.repeat(22)}`, 'a=setup:actpass'].concat(
  `a=fingerprint:sha-256 ${times(32, () => 'AB').join(':')}`,
);
const DYNAMIC = [...times(32, (index) => 96 + index), ...times(29, (index) => 35 + index)];

/** A bundled offer. `attributes` gives each m-line's own lines, from its payload types. */
function offer({
  lines = 1,
  types = [0],
  kind = 'audio',
  attributes = () => [],
  session = [],
  plain = false,
}) {
  const media = times(lines, (mid) => [
    `m=${kind} 5004 ${plain ? 'RTP/AVPF' : 'UDP/TLS/RTP/SAVPF'} ${types.join(' ')}`,
    `a=mid:${mid}`,
    ...attributes(types, mid),
  ]);
  const head = ['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 127.0.0.1', 't=0 0', 'a=rtcp-mux'];
  const group = `a=group:BUNDLE ${times(lines, String).join(' ')}`;
  return [...head, group, ...(plain ? [] : ICE), ...session, ...media.flat(), ''].join('\n');
}

const named =
  (name: string, more = (_type) => []) =>
  (types) =>
    types.flatMap((type) => [`a=rtpmap:${type} ${name}`, ...more(type)]);
const FEEDBACK = ['nack', 'nack pli', 'ccm fir', 'goog-remb', 'transport-cc', 'ccm tmmbr', 'ccm pause'];
const feedback = (type) => FEEDBACK.map((token) => `a=rtcp-fb:${type} ${token}`);
const parameters = (count: number) => (type) => [
  `a=fmtp:${type} ${times(count, (n) => `${n.toString(36)}=1`).join(';')}`,
];
const extensions = times(32, (n) => `a=extmap:${n + 1} urn:example:${'x'.repeat(170)}${n}`);
const video = (lines, formats, more?) => ({
  lines,
  kind: 'video',
  types: DYNAMIC.slice(0, formats),
  attributes: named('H264/90000', more),
});
const opus = (lines, formats, more?) => ({
  lines,
  types: DYNAMIC.slice(0, formats),
  attributes: named('opus/48000/2', more),
});

/** What Chromium writes for each video m-line, give or take: 34 formats, most with feedback and parameters. */
const likeChromium = (types) => [
  ...extensions.slice(0, 11).map((line) => line.slice(0, 70)),
  ...types.flatMap((type, at) =>
    at % 2 === 1
      ? [`a=rtpmap:${type} rtx/90000`, `a=fmtp:${type} apt=${type - 1}`]
      : named('H264/90000', (each) => [...feedback(each).slice(0, 5), `a=fmtp:${each} ${H264}`])([type]),
  ),
];
const H264 = 'level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f';
const LARGE = { sdp: offer({ ...video(47, 34), attributes: likeChromium }) };
const amr = (lines, formats) => ({ ...opus(lines, formats), attributes: named('AMR/8000', parameters(40)) });

const SHORT_EXTENSIONS = times(12, (n) => `a=extmap:${n + 1} urn:example:${'x'.repeat(50)}${n}`);

/** Makes the first `count` m-lines differ, so that none can reuse the work of another. */
const distinct = (count: number, shape) => ({
  ...shape,
  attributes: (types, mid) => [...shape.attributes(types), `a=rtcp-fb:* x-${Math.min(mid, count)}`],
});

const OFFERS = {
  '256 m-lines of 30 formats': video(256, 30),
  '256 m-lines of 10 formats': video(256, 10, parameters(2)),
  '256 m-lines of 10 audio formats': opus(256, 10, parameters(2)),
  '256 m-lines that inherit 12 extensions': { lines: 256, session: SHORT_EXTENSIONS },
  'feedback for each format': distinct(10, video(10, 61, feedback)),
  'formats of 40 parameters': video(2, 61, parameters(40)),
  '10,000 SSRCs': {
    lines: 40,
    attributes: (_, mid) => times(250, (n) => `a=ssrc:${1 + 250 * mid + n} cname:x`),
  },
  '12,000 unknown lines': { session: times(11_900, (n) => `a=x-${n}:some value`) },
  '50,000 list items': {
    ...video(6, 1),
    attributes: (types) => [
      ...named('VP8/90000')(types),
      'a=rid:a send',
      `a=simulcast:send ${'a;'.repeat(8300)}a`,
    ],
  },
  'every limit at once': {
    ...distinct(
      63,
      video(256, 10, (type) => [...parameters(2)(type), `a=rtcp-fb:${type} nack`]),
    ),
    session: SHORT_EXTENSIONS,
  },
};

const status = ({ status, body }) => `${status} ${body?.detail?.slice(0, 70) ?? ''}`;
const get = (path: string) => async (weir) => () => weir.request('GET', path).then(status);

/** `fill` adds to the room first. */
const post = (mode: string, body: object, fill?) => async (weir) => {
  const room = await weir.createRoom({ mode });
  await fill?.(weir, room);
  return () => weir.request('POST', `/v1/rooms/${room}/legs`, body).then(status);
};

const add = (count: number, body: object) => async (weir, room) => {
  for (let leg = 0; leg < count; leg++) await weir.request('POST', `/v1/rooms/${room}/legs`, body);
};

/** The request is made once `fill` has run. `:leg` is a leg of the room. */
const after = (fill, method: string, path: string, body?) => async (weir) => {
  const room = await weir.createRoom({ mode: 'sfu' });
  await fill(weir, room);
  const [leg] = (await weir.get(`/v1/rooms/${room}/legs?limit=1`)).items;
  return () =>
    weir
      .request(method, path.replace(':room', `/v1/rooms/${room}`).replace(':leg', `legs/${leg?.id}`), body)
      .then(status);
};

const signal = (message: object | string, fill?) => async (weir) => {
  const room = await weir.createRoom({ mode: 'sfu' });
  await fill?.(weir, room);
  const socket = new WebSocket(`${weir.url.replace('http', 'ws')}/join/${room}`);
  const reply = (...types) =>
    new Promise((resolve) =>
      socket.on('message', (data) => types.includes(JSON.parse(data).type) && resolve(JSON.parse(data).type)),
    );
  await once(socket, 'open');
  const enter = () => {
    socket.send('{"type":"join"}');
    return reply('welcome', 'closed');
  };
  if (message === 'join') return enter;
  await enter();
  return () => {
    socket.send(typeof message === 'string' ? message : JSON.stringify(message));
    return Promise.race([
      reply('answer', 'closed'),
      once(AbortSignal.timeout(500), 'abort').then(() => 'taken'),
    ]);
  };
};

const whip = (sdp: string) => async (weir) => {
  const room = await weir.createRoom({ mode: 'sfu' });
  return () => weir.request('POST', `/whip/${room}`, sdp, { 'content-type': 'application/sdp' }).then(status);
};

const ng =
  (keys: object, answers = false) =>
  async (weir) => {
    const request = { command: 'offer', 'call-id': randomUUID(), 'from-tag': 'a', ...keys };
    if (answers) await weir.ng.request(request);
    const last = answers ? { ...request, command: 'answer', 'to-tag': 'b' } : request;
    return () => weir.ng.request(last).then((reply) => reply['error-reason']?.slice(0, 70) ?? reply.result);
  };

const ids = times(1000, (n) => `${n}`.padEnd(64, 'x'));
const sources = Object.fromEntries(ids.map((id) => [id, { spatial: 1, temporal: 1, paused: false }]));
const PHONE = { sdp: offer({ types: [0, 8] }), subscribe: [] };
const LISTS = { ...PHONE, subscribe: ids, preferredLayer: { sources } };
const SIP = offer({ ...opus(16, 32, parameters(9)), plain: true }).replace(/a=group.*\n/, '');

export const WORST_CASES = {
  'a small leg': post('sfu', PHONE),
  'GET /openapi.json': get('/openapi.json'),
  'GET /docs/yaml': get('/docs/yaml'),
  'GET /docs/json': get('/docs/json'),
  'GET /docs': get('/docs'),
  'GET of the largest file': get('/docs/static/swagger-ui-bundle.js'),
  'GET /metrics': get('/metrics'),
  'lists of 1,000': post('sfu', LISTS),
  'deep nesting': post('sfu', '['.repeat(130_000) + ']'.repeat(130_000)),
  '28,000 unknown fields': post('sfu', Object.fromEntries(times(28_000, (n) => [n.toString(36), 0]))),
  ...Object.fromEntries(
    Object.entries(OFFERS).flatMap(([name, shape]) =>
      ['sfu', 'translator'].map((mode) => [`${name}, ${mode}`, post(mode, { sdp: offer(shape) })]),
    ),
  ),
  'audio formats, among large legs': post(
    'translator',
    { sdp: offer(amr(2, 61)) },
    add(20, { sdp: offer(amr(2, 61)) }),
  ),
  'audio formats, among 500 legs': post('sfu', { sdp: offer(opus(256, 10)) }, add(500, PHONE)),
  'the largest offer of a browser': post('sfu', LARGE),
  'a new offer on a large leg': after(add(1, LARGE), 'PATCH', ':room/:leg', LARGE),
  'muting a large leg': after(add(1, LARGE), 'PATCH', ':room/:leg', { mute: true }),
  'statistics of a large leg': after(add(1, LARGE), 'GET', ':room/:leg/stats'),
  'listing large legs': after(add(60, LARGE), 'GET', ':room/legs'),
  'listing legs with lists': after(add(60, LISTS), 'GET', ':room/legs'),
  'listing 1,000 legs': after(add(1000, PHONE), 'GET', ':room/legs?limit=1000'),
  'deleting a room of 1,000 legs': after(add(1000, PHONE), 'DELETE', ':room'),
  '1,000 bans': after(add(1, PHONE), 'PATCH', ':room', { banned: times(1000, (n) => `${n}`.padEnd(255)) }),
  'signalling: a large offer': signal({ type: 'offer', ...LARGE }),
  'signalling: 1,000 layers': signal({ type: 'update', preferredLayer: { sources } }),
  'signalling: joining 1,000 legs': signal('join', add(1000, PHONE)),
  'WHIP: a large offer': whip(LARGE.sdp),
  'ng: a large offer': ng({ sdp: SIP }),
  'ng: a large answer': ng({ sdp: SIP }, true),
  'ng: 64 m-lines, to a browser': ng({
    sdp: offer(opus(64, 8)),
    ICE: 'force',
    'transport-protocol': 'UDP/TLS/RTP/SAVPF',
  }),
  'ng: 8,000 flags': ng({ sdp: offer({ plain: true }), flags: times(8000, (n) => `f${n.toString(36)}`) }),
  'ng: 240 codec options': ng({
    sdp: offer({ ...opus(8, 61), plain: true }),
    codec: { strip: times(240, (n) => `c${n.toString(36)}`) },
  }),
};
