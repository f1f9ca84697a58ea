import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { LOOPBACK, type Member, type Peer, type Server, SUITE, sdpOf, type Workload } from '../model.ts';
import { launch } from '../processes.ts';

const CONTROL_PORT = 22230;
const OPTIONS = `--config-file=none -f -E --table=-1 --listen-ng=127.0.0.1:${CONTROL_PORT} --num-threads=1`;
const PLAIN = { ICE: 'remove', DTLS: 'off', 'transport-protocol': 'RTP/AVP' };

let cookie = 0;

/** One exchange of the "ng" protocol. Returns a reader of the reply's strings. */
async function command(fields: Record<string, string>, timeout = 5000): Promise<(key: string) => string> {
  const encoded = Object.entries(fields)
    .flat()
    .map((text) => `${text.length}:${text}`);
  const socket = createSocket('udp4');
  socket.send(`${cookie++} d${encoded.join('')}e`, CONTROL_PORT, '127.0.0.1');
  const received = once(socket, 'message', { signal: AbortSignal.timeout(timeout) });
  const reply = `${(await received.finally(() => socket.close()))[0]}`;
  const read = (key: string): string => {
    const match = new RegExp(`${key.length}:${key}(\\d+):(.*)`, 's').exec(reply);
    if (!match) throw new Error(`rtpengine's reply to ${fields.command} has no ${key}: ${reply}`);
    return match[2].slice(0, Number(match[1]));
  };
  if (read('result') === 'error') throw new Error(`rtpengine refused ${fields.command}: ${reply}`);
  return read;
}

const portIn = (sdp: string) => Number(/^m=audio (\d+)/m.exec(sdp)?.[1]);

async function call(id: string, [caller, callee]: Member[], workload: Workload): Promise<number[]> {
  const dialog = { 'call-id': id, 'from-tag': 'caller', ...PLAIN };
  const offer = await command({ command: 'offer', ...dialog, sdp: sdpOf(caller, workload) });
  const answer = await command({
    command: 'answer',
    ...dialog,
    'to-tag': 'callee',
    sdp: sdpOf(callee, workload),
  });
  return [portIn(answer('sdp')), portIn(offer('sdp'))];
}

async function broadcast(
  id: string,
  [source, ...receivers]: Member[],
  workload: Workload,
): Promise<number[]> {
  const dialog = { 'call-id': id, 'from-tag': 'source', ...PLAIN };
  const ports = [
    portIn((await command({ command: 'publish', ...dialog, sdp: sdpOf(source, workload) }))('sdp')),
  ];
  for (const receiver of receivers) {
    const subscriber = { ...dialog, 'transport-protocol': workload.srtp ? 'RTP/SAVPF' : 'RTP/AVP' };
    const offer = await command({ command: 'subscribe request', ...subscriber });
    const tag = new RegExp(`a=crypto:(\\d+) ${SUITE} `).exec(offer('sdp'))?.[1];
    await command({
      command: 'subscribe answer',
      ...subscriber,
      'to-tag': offer('to-tag'),
      sdp: sdpOf(receiver, workload).replace('a=crypto:1', `a=crypto:${tag}`),
    });
    ports.push(portIn(offer('sdp')));
  }
  return ports;
}

async function start({ link = LOOPBACK }: Workload): Promise<Server> {
  const options = [...OPTIONS.split(' '), `--interface=${link.serverAddress}`];
  const server = await launch(['rtpengine', ...options], () => command({ command: 'ping' }, 200));
  return {
    ...server,
    connect: (id, members, workload) =>
      (members[0].direction === 'sendonly' ? broadcast : call)(id, members, workload),
  };
}

export default {
  rival: true,
  takes: ({ mode, conference }) => mode !== 'mixer' && !conference,
  start,
} satisfies Peer;
