import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import WebSocket from 'ws';
import { until } from './server.ts';

/** A minimal WebRTC offer with one Opus m-line for each direction given. It has no candidates. */
export function webRtcOffer(...directions: string[]): string {
  const lines = directions.flatMap((direction, mid) => [
    'm=audio 9 UDP/TLS/RTP/SAVPF 111',
    `a=mid:${mid}`,
    ...(direction ? [`a=${direction}`] : []),
    'a=rtcp-mux',
    'a=ice-ufrag:first',
    `a=ice-pwd:${'p'.repeat(22)}`,
    `a=fingerprint:sha-256 ${Array(32).fill('AB').join(':')}`,
    'a=setup:actpass',
    'a=rtpmap:111 opus/48000/2',
  ]);
  const session = ['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 0.0.0.0', 't=0 0'];
  return [...session, `a=group:BUNDLE ${[...directions.keys()].join(' ')}`, ...lines, ''].join('\r\n');
}

/** A signalling socket with no browser behind it. `next` waits for a message that it has not yet returned. */
export async function connectGuest(url: string, room: string, options = {}) {
  const socket = new WebSocket(`${url.replace('http', 'ws')}/join/${room}`, options);
  onTestFinished(() => socket.terminate());
  const unread = [];
  socket.on('message', (data) => unread.push(JSON.parse(String(data))));
  await once(socket, 'open');
  const send = (type: string, fields = {}) => socket.send(JSON.stringify({ type, ...fields }));
  const next = (type: string, accept = (_message) => true) =>
    until(`a ${type} message`, () => {
      const index = unread.findIndex((message) => message.type === type && accept(message));
      return index >= 0 && unread.splice(index, 1)[0];
    });
  return { socket, send, next };
}

/** Resolves once the guest has a leg. */
export async function joinGuest(url: string, room: string, join = {}, direction = 'sendrecv') {
  const guest = await connectGuest(url, room);
  guest.send('join', join);
  guest.send('offer', { sdp: webRtcOffer(direction) });
  const welcome = await guest.next('welcome');
  await guest.next('answer');
  return { ...guest, welcome, id: welcome.id };
}
