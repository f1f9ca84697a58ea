import { randomUUID } from 'node:crypto';
import * as bencode from 'bencodec';
import { rtp } from './packets.ts';
import { reservePorts, type ServerOptions, startServer, udpClient, udpPair, until } from './server.ts';

/** Starts `weir serve` with `--ng` on a free port. */
export async function startNgServer({ args = [], ...options }: ServerOptions = {}) {
  const control = await reservePorts(1);
  const weir = await startServer({ ...options, args: [`--ng=127.0.0.1:${control.first}`, ...args] });
  void weir.exited.then(control.release);
  return { ...weir, ngPort: control.first, ng: await ngClient(control.first) };
}

export type NgServer = Awaited<ReturnType<typeof startNgServer>>;

/** A client of the ng protocol on `address`, for a server on 127.0.0.1. */
export async function ngClient(port: number, address = '127.0.0.1') {
  const client = await udpClient({ address });
  const waiting = new Map<string, (body: Buffer) => void>();
  client.socket.on('message', (datagram) => {
    const space = datagram.indexOf(' ');
    waiting.get(datagram.toString('latin1', 0, space))?.(datagram.subarray(space + 1));
  });
  const raw = (body: string | Uint8Array, cookie: string = randomUUID()) =>
    new Promise<Buffer>((resolve) => {
      waiting.set(cookie, resolve);
      client.socket.send(Buffer.concat([Buffer.from(`${cookie} `), Buffer.from(body)]), port, '127.0.0.1');
    });
  /** Resolves with the reply, whatever its result. */
  const request = async (dictionary: object, cookie?: string) =>
    bencode.decode(await raw(bencode.encode(dictionary), cookie), { stringify: true });
  /** Throws at an error. */
  const command = async (name: string, keys: object = {}) => {
    const reply = await request({ command: name, ...keys });
    if (reply.result === 'error') throw new Error(reply['error-reason']);
    return reply;
  };
  return { ...client, raw, request, command };
}

export type NgClient = Awaited<ReturnType<typeof ngClient>>;

/** The commands of one call. `a` is the caller's tag, and `b` the callee's. */
export function ngCall(ng: NgClient, callId: string = randomUUID()) {
  const send = (name: string, keys: object = {}) => ng.command(name, { 'call-id': callId, ...keys });
  return {
    callId,
    room: `ng-${callId}`,
    send,
    offer: (sdp: string, keys = {}) => send('offer', { 'from-tag': 'a', sdp, ...keys }),
    answer: (sdp: string, keys = {}) => send('answer', { 'from-tag': 'a', 'to-tag': 'b', sdp, ...keys }),
    delete: (keys = {}) => send('delete', { 'from-tag': 'a', ...keys }),
  };
}

export const portOf = (sdp: string, index = 0) => Number([...sdp.matchAll(/^m=\S+ (\d+)/gm)][index][1]);
/** The m-lines, each without its port unless that is zero. */
export const mediaOf = (sdp: string) => sdp.match(/^m=.*/gm).map((line) => line.replace(/ [1-9]\d* /, ' '));
export const linesOf = (sdp: string) => sdp.trim().split('\r\n');

let phones = 0;

/** A phone's sockets, its SDP, and RTP whose payload tells who sent it. */
export async function phone(address = '127.0.0.1') {
  const { rtp: socket, rtcp } = await udpPair(address);
  const id = (++phones % 250) + 1;
  let sequence = 1000;
  let target = { port: 0, address: '' };
  const self = {
    id,
    socket,
    rtcp,
    /** `media` is the m-line after its port, and any lines that follow it. */
    sdp: (media = 'RTP/AVP 0', { version = 1, connection = address } = {}) =>
      `v=0\no=phone ${id} ${version} IN IP4 ${address}\ns=call\nc=IN IP4 ${connection}\nt=0 0\nm=audio ${socket.port} ${media}\n`.replaceAll(
        '\n',
        '\r\n',
      ),
    /** Takes the SDP that the phone was sent. */
    take({ sdp }: { sdp: string }) {
      target = { port: portOf(sdp), address: sdp.match(/^c=IN IP. (.*)\r/m)[1] };
      return sdp;
    },
    send(payloadType = 0, payload = Buffer.alloc(160, id)) {
      const packet = rtp({ ssrc: id, payloadType, sequence: ++sequence, timestamp: 160 * sequence, payload });
      socket.socket.send(packet, target.port, target.address);
    },
    /** The RTP packets that it has received from `other`. */
    heardFrom: (other: { id: number }) =>
      socket.received.filter(
        (packet) => (packet[1] < 192 || packet[1] > 223) && packet.readUInt32BE(8) === other.id,
      ),
    /** Sends until `other` has received a new packet, and returns that. */
    async reach(other, payloadType = 0) {
      const before = other.heardFrom(self).length;
      return until('a packet to get through', () => {
        self.send(payloadType);
        return other.heardFrom(self)[before];
      });
    },
  };
  return self;
}

export type Phone = Awaited<ReturnType<typeof phone>>;

/** Sets up a PCMU call between two new phones. */
export async function connect(ng: NgClient, offerKeys = {}, answerKeys = {}) {
  const [alice, bob, call] = [await phone(), await phone(), ngCall(ng)];
  bob.take(await call.offer(alice.sdp(), offerKeys));
  alice.take(await call.answer(bob.sdp(), answerKeys));
  return { alice, bob, call };
}
