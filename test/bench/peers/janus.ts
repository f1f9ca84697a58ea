import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LOOPBACK, type Member, OPUS_PAYLOAD_TYPE, type Peer, type Server, type Workload } from '../model.ts';
import { launch } from '../processes.ts';

const PORT = 8088;
const UNUSED = {
  plugins: 'duktape echotest lua nosip recordplay sip streaming textroom videocall voicemail',
  transports: 'mqtt nanomsg pfunix rabbitmq websockets',
};
const disable = (names: string) =>
  `{ disable = "${names.replace(/\w+/g, 'libjanus_$&.so').replaceAll(' ', ',')}" }`;
const CONFIGURATION = {
  'janus.jcfg': `general: { debug_level = 2; session_timeout = 0 }
    plugins: ${disable(UNUSED.plugins)}
    transports: ${disable(UNUSED.transports)}`,
  'janus.transport.http.jcfg': `general: { http = true; ip = "127.0.0.1"; port = ${PORT}; base_path = "/janus" }`,
  'janus.plugin.audiobridge.jcfg': 'general: { local_ip = "127.0.0.1"; rtp_port_range = "30000-39999" }',
  'janus.plugin.videoroom.jcfg': 'general: { }',
};

async function request(path: string, body?: object) {
  const post = { method: 'POST', body: JSON.stringify({ ...body, transaction: 'bench' }) };
  const reply = await (await fetch(`http://127.0.0.1:${PORT}/janus${path}`, body && post)).json();
  if (reply.error || reply.plugindata?.data.error) throw new Error(`Janus refused: ${JSON.stringify(reply)}`);
  return reply;
}

/** A session with one handle. */
async function attach(plugin: 'audiobridge' | 'videoroom') {
  const session = (await request('', { janus: 'create' })).data.id;
  const handle = (await request(`/${session}`, { janus: 'attach', plugin: `janus.plugin.${plugin}` })).data
    .id;
  return {
    tell: (body: object) => request(`/${session}/${handle}`, { janus: 'message', body }),
    nextEvent: () => request(`/${session}`),
  };
}

async function mix(members: Member[]): Promise<number[]> {
  const settings = { sampling_rate: 48000, default_bitrate: 32000, allow_rtp_participants: true };
  const { room } = (await (await attach('audiobridge')).tell({ request: 'create', ...settings })).plugindata
    .data;
  const ports: number[] = [];
  for (const { port } of members) {
    const { tell, nextEvent } = await attach('audiobridge');
    await tell({ request: 'join', room, rtp: { ip: '127.0.0.1', port, payload_type: OPUS_PAYLOAD_TYPE } });
    ports.push((await nextEvent()).plugindata.data.rtp.port);
  }
  return ports;
}

/** A remote publisher with a forwarder for each receiver. A forwarder only sends. */
async function forward([, ...receivers]: Member[], { link = LOOPBACK }: Workload): Promise<number[]> {
  const { tell } = await attach('videoroom');
  const ask = async (body: object) => (await tell(body)).plugindata.data;
  const { room } = await ask({ request: 'create', audiocodec: 'pcmu' });
  const streams = [{ type: 'audio', mindex: 0, mid: '0', codec: 'pcmu' }];
  const { id, port } = await ask({ request: 'add_remote_publisher', room, streams });
  // The publisher joins the room on a thread of its own, after the reply.
  await sleep(100);
  await ask({
    request: 'rtp_forward',
    room,
    publisher_id: id,
    host: link.generatorAddress,
    host_family: 'ipv4',
    streams: receivers.map((receiver) => ({ mid: '0', port: receiver.port })),
  });
  return [port, ...receivers.map(() => 0)];
}

async function start(): Promise<Server> {
  const folder = mkdtempSync(join(tmpdir(), 'weir-bench-'));
  for (const [name, text] of Object.entries(CONFIGURATION)) writeFileSync(join(folder, name), `${text}\n`);
  const command = ['janus', '-F', folder, '-C', join(folder, 'janus.jcfg'), '-i', '127.0.0.1'];
  const server = await launch(command, () => attach('videoroom')).finally(() =>
    rmSync(folder, { recursive: true }),
  );
  return {
    ...server,
    connect: (_id, members, workload) =>
      workload.mode === 'mixer' ? mix(members) : forward(members, workload),
  };
}

/** Debian's Janus encrypts through NSS, so slowly that it would flatter Weir. */
const takes = ({ mode, srtp, rooms }: Workload) =>
  mode === 'mixer' || (!srtp && rooms[0][0].direction === 'sendonly');

export default { rival: true, takes, start } satisfies Peer;
