// A backend that opens a meeting for a phone and a browser, looks at it, and closes it.
import type { Leg, LegChange, LegStats, NewLeg, NewRoom, Page, Problem, Room } from 'weir-rtp';

const { WEIR_URL = 'http://127.0.0.1:8080', WEIR_TOKEN } = process.env;

class WeirError extends Error {
  constructor(readonly problem: Problem) {
    super(`${problem.status} ${problem.detail}`);
  }
}

async function call<Reply = void>(method: string, path: string, body?: object): Promise<Reply> {
  const response = await fetch(`${WEIR_URL}/v1/${path}`, {
    method,
    headers: {
      ...(WEIR_TOKEN && { authorization: `Bearer ${WEIR_TOKEN}` }),
      ...(body && { 'content-type': 'application/json' }),
    },
    body: body && JSON.stringify(body),
  });
  if (!response.ok) throw new WeirError((await response.json()) as Problem);
  return (response.status === 204 ? undefined : await response.json()) as Reply;
}

const weir = {
  openRoom: (room: NewRoom) => call<Room>('POST', 'rooms', room),
  closeRoom: (room: string) => call('DELETE', `rooms/${room}`),
  addLeg: (room: string, leg: NewLeg) => call<Leg>('POST', `rooms/${room}/legs`, leg),
  changeLeg: (room: string, leg: string, change: LegChange) =>
    call<Leg>('PATCH', `rooms/${room}/legs/${leg}`, change),
  stats: (room: string, leg: string) => call<LegStats>('GET', `rooms/${room}/legs/${leg}/stats`),
  invite: (room: string, name: string) =>
    call<{ link: string }>('POST', `rooms/${room}/tokens`, { allow: ['publish', 'watch'], name }),

  async *legs(room: string): AsyncGenerator<Leg> {
    for (let query = ''; ; ) {
      const { items, next } = await call<Page<Leg>>('GET', `rooms/${room}/legs${query}`);
      yield* items;
      if (next === undefined) return;
      query = `?after=${encodeURIComponent(next)}`;
    }
  },
};

// A room with a chosen id can be opened again safely: a 409 says that it is there already.
const room = 'standup';
await weir.openRoom({ id: room, mode: 'mixer' }).catch((error: unknown) => {
  if (!(error instanceof WeirError && error.problem.status === 409)) throw error;
});

// A phone's INVITE carries an offer like this one. The reply's `sdp` goes back to it in the 200 OK.
const offer = [
  'v=0',
  'o=phone 1 1 IN IP4 127.0.0.1',
  's=-',
  'c=IN IP4 127.0.0.1',
  't=0 0',
  'm=audio 5004 RTP/AVP 0',
  '',
].join('\r\n');
const phone = await weir.addLeg(room, { id: 'desk', sdp: offer });
console.log(`The phone sends to ${phone.local.address}:${phone.local.port}`);

// A browser does its own signalling, and needs only a link.
const { link } = await weir.invite(room, 'Ada');
console.log(`Ada joins at ${new URL(link, WEIR_URL)}`);

await weir.changeLeg(room, phone.id, { mute: true });
for await (const leg of weir.legs(room)) {
  const { streams, routes } = await weir.stats(room, leg.id);
  console.log(`${leg.id}${leg.mute ? ' (muted)' : ''}: ${streams.length} streams in, ${routes.length} out`);
}

await weir.closeRoom(room);
