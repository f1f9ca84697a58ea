import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  LOOPBACK,
  type Member,
  OPUS_PAYLOAD_TYPE,
  type Peer,
  type Server,
  type Signalling,
  type Workload,
} from '../model.ts';
import { HOST, launch } from '../processes.ts';

const PORT = 8088;
const UNUSED = {
  plugins: 'duktape echotest lua nosip recordplay sip streaming textroom videocall voicemail',
  transports: 'mqtt nanomsg pfunix rabbitmq websockets',
};
const disable = (names: string) =>
  `{ disable = "${names.replace(/\w+/g, 'libjanus_$&.so').replaceAll(' ', ',')}" }`;
const CONFIGURATION = {
  'janus.jcfg': `general: { debug_level = 2; session_timeout = 0 }
    nat: { ice_lite = true; ice_enforce_list = "${HOST}" }
    media: { rtp_port_range = "10000-19999" }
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
    tell: (body: object, jsep?: object) => request(`/${session}/${handle}`, { janus: 'message', body, jsep }),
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

/** VideoRoom, with a PeerConnection for each publisher, and one for each subscriber that carries all its feeds. */
function videoRoom(): Signalling {
  const rooms = new Map<string, { room: number; feeds: Promise<number>[] }>();
  return {
    async createRoom(name) {
      const { tell } = await attach('videoroom');
      const settings = { publishers: 100, transport_wide_cc_ext: true, audiolevel_ext: true };
      const { room } = (await tell({ request: 'create', ...settings })).plugindata.data;
      rooms.set(name, { room, feeds: [] });
    },
    async publish(name, sdp) {
      const { room, feeds } = rooms.get(name);
      const { tell, nextEvent } = await attach('videoroom');
      await tell(
        { request: 'joinandconfigure', ptype: 'publisher', room },
        { type: 'offer', sdp, trickle: false },
      );
      const { plugindata, jsep } = await nextEvent();
      // A feed can be subscribed to only once Janus has seen its connection come up.
      const feed = connected(nextEvent).then(() => plugindata.data.id);
      // If the publisher fails to connect, its own error says more than this one.
      feed.catch(() => {});
      feeds.push(feed);
      return jsep.sdp;
    },
    async watch(name, viewer) {
      const { room, feeds } = rooms.get(name);
      const { tell, nextEvent } = await attach('videoroom');
      const streams = (await Promise.all(feeds)).map((feed) => ({ feed }));
      await tell({ request: 'join', ptype: 'subscriber', room, streams });
      const { sdp } = (await nextEvent()).jsep;
      await tell({ request: 'start' }, { type: 'answer', sdp: viewer.answer(sdp), trickle: false });
      return sdp;
    },
  };
}

/** Waits for a publisher's first media, which follows the plugin's learning that the connection is up. */
async function connected(nextEvent: () => Promise<{ janus: string }>): Promise<void> {
  while ((await nextEvent()).janus !== 'media');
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
    signalling: videoRoom(),
    warm: true,
    connect: (_id, members, workload) =>
      workload.mode === 'mixer' ? mix(members) : forward(members, workload),
  };
}

/**
 * Debian's libsrtp encrypts through NSS, which is slow and so flatters Weir. WebRTC cannot do without it, but the
 * plain workload with SRTP has another rival.
 */
const takes = ({ conference, mode, srtp, rooms }: Workload) =>
  conference !== undefined || mode === 'mixer' || (!srtp && rooms[0][0].direction === 'sendonly');

export default { rival: true, takes, start } satisfies Peer;
