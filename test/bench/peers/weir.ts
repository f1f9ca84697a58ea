import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { LOOPBACK, type Peer, type Server, type Signalling, sdpOf, type Workload } from '../model.ts';
import { HOST, launch } from '../processes.ts';

const CHECKOUT = fileURLToPath(new URL('../../..', import.meta.url));
/** One scrape falls in each measured window. */
const SCRAPE_INTERVAL = 5000;
/** A server takes the first of these that is free, so that one can start while another is kept. */
const PORTS = [0, 1, 2, 3].map((i) => ({
  http: 8080 + i,
  media: `${20_000 + 10_000 * i}-${29_999 + 10_000 * i}`,
}));
const taken = new Set<(typeof PORTS)[number]>();

async function requestAt(url: string, path: string, body?: object): Promise<string> {
  const post = {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
  };
  const response = await fetch(url + path, body && post);
  const text = await response.text();
  if (!response.ok) throw new Error(`${path}: ${response.status} ${text}`);
  return text;
}

/** Joins by WHIP and WHEP. */
export function signallingAt(url: string): Signalling {
  async function post(path: string, type: string, body: string): Promise<string> {
    const response = await fetch(url + path, { method: 'POST', headers: { 'content-type': type }, body });
    const text = await response.text();
    // A room limits how fast it is joined.
    if (response.status === 429) return sleep(100).then(() => post(path, type, body));
    if (!response.ok) throw new Error(`${path}: ${response.status} ${text}`);
    return text;
  }
  return {
    createRoom: (id, options = {}) =>
      post('/v1/rooms', 'application/json', JSON.stringify({ id, mode: 'sfu', ...options })),
    publish: (room, offer) => post(`/whip/${room}`, 'application/sdp', offer),
    watch: (room, { offer }) => post(`/whep/${room}`, 'application/sdp', offer),
  };
}

export async function startWeir(
  { conference, link = LOOPBACK, settings }: Workload,
  variant = {},
  checkout = CHECKOUT,
): Promise<Server> {
  const ports = PORTS.find((each) => !taken.has(each));
  taken.add(ports);
  const http = `127.0.0.1:${ports.http}`;
  const url = `http://${http}`;
  const request = (path: string, body?: object) => requestAt(url, path, body);
  const main = join(checkout, 'dist/cli/main.js');
  const command = [process.execPath, main, 'serve', '--http', http, '--workers', '1', '--state', 'none'];
  const env = {
    WEIR_MEDIA_PORTS: ports.media,
    WEIR_MEDIA_ADDRESS: conference ? HOST : link.serverAddress,
    // Version 0.1 spends its first seconds rehearsing plain calls, which WebRTC clients need not wait for.
    ...(conference && { WEIR_WARM_UP: 'false' }),
    ...settings,
    ...variant,
  };
  const { pid, stop } = await launch(command, () => request('/readyz'), env);
  let scraped = request('/metrics');
  const scraper = setInterval(() => {
    scraped = request('/metrics');
  }, SCRAPE_INTERVAL);
  return {
    pid,
    url,
    signalling: signallingAt(url),
    async closeRooms() {
      for (const { id } of JSON.parse(await request('/v1/rooms?limit=1000')).items)
        await fetch(`${url}/v1/rooms/${id}`, { method: 'DELETE' });
    },
    async connect(id, members, { mode, port, srtp, audioLastN }) {
      await request('/v1/rooms', { id, mode, audioLastN });
      const destinations: number[] = [];
      for (const member of members) {
        const leg = await request(`/v1/rooms/${id}/legs`, { sdp: sdpOf(member, { mode, srtp, link }), port });
        destinations.push(JSON.parse(leg).local.port);
      }
      return destinations;
    },
    lateFrames: async () =>
      Number(/^weir_audio_late_frames_total (\d+)/m.exec(await request('/metrics'))?.[1]),
    scrape: () => request('/metrics'),
    async stop() {
      clearInterval(scraper);
      await scraped.finally(stop);
      taken.delete(ports);
    },
  };
}

/** The Weir of a built checkout. */
export const weirIn = (checkout: string): Peer => ({
  rival: false,
  start: (workload) => startWeir(workload, {}, checkout),
});

export default weirIn(CHECKOUT);
