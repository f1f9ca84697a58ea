import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Member, OPUS_PAYLOAD_TYPE, type Peer, type Server } from '../model.ts';
import { launch } from '../processes.ts';

const PORT = 8088;
const UNUSED = {
  plugins: 'duktape echotest lua nosip recordplay sip streaming textroom videocall videoroom voicemail',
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
};

async function request(path: string, body?: object) {
  const post = { method: 'POST', body: JSON.stringify({ ...body, transaction: 'bench' }) };
  const reply = await (await fetch(`http://127.0.0.1:${PORT}/janus${path}`, body && post)).json();
  if (reply.error || reply.plugindata?.data.error) throw new Error(`Janus refused: ${JSON.stringify(reply)}`);
  return reply;
}

/** A session with one AudioBridge handle. */
async function attach() {
  const session = (await request('', { janus: 'create' })).data.id;
  const handle = (await request(`/${session}`, { janus: 'attach', plugin: 'janus.plugin.audiobridge' })).data
    .id;
  return {
    tell: (body: object) => request(`/${session}/${handle}`, { janus: 'message', body }),
    nextEvent: () => request(`/${session}`),
  };
}

async function mix(members: Member[]): Promise<number[]> {
  const settings = { sampling_rate: 48000, default_bitrate: 32000, allow_rtp_participants: true };
  const { room } = (await (await attach()).tell({ request: 'create', ...settings })).plugindata.data;
  const ports: number[] = [];
  for (const { port } of members) {
    const { tell, nextEvent } = await attach();
    await tell({ request: 'join', room, rtp: { ip: '127.0.0.1', port, payload_type: OPUS_PAYLOAD_TYPE } });
    ports.push((await nextEvent()).plugindata.data.rtp.port);
  }
  return ports;
}

async function start(): Promise<Server> {
  const folder = mkdtempSync(join(tmpdir(), 'weir-bench-'));
  for (const [name, text] of Object.entries(CONFIGURATION)) writeFileSync(join(folder, name), `${text}\n`);
  const command = ['janus', '-F', folder, '-C', join(folder, 'janus.jcfg'), '-i', '127.0.0.1'];
  const server = await launch(command, attach).finally(() => rmSync(folder, { recursive: true }));
  return { ...server, connect: (_id, members) => mix(members) };
}

export default { rival: true, modes: ['mixer'], start } satisfies Peer;
