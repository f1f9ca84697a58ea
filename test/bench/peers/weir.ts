import { fileURLToPath } from 'node:url';
import { LOOPBACK, type Peer, type Server, sdpOf, type Workload } from '../model.ts';
import { launch } from '../processes.ts';

const HTTP = '127.0.0.1:8080';
/** One scrape falls in each measured window. */
const SCRAPE_INTERVAL = 5000;

async function request(path: string, body?: object): Promise<string> {
  const post = {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
  };
  const response = await fetch(`http://${HTTP}${path}`, body && post);
  const text = await response.text();
  if (!response.ok) throw new Error(`${path}: ${response.status} ${text}`);
  return text;
}

export async function startWeir({ link = LOOPBACK, settings }: Workload, variant = {}): Promise<Server> {
  const main = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url));
  const command = [process.execPath, main, 'serve', '--http', HTTP, '--workers', '1', '--state', 'none'];
  const env = { WEIR_MEDIA_ADDRESS: link.serverAddress, ...settings, ...variant };
  const { pid, stop } = await launch(command, () => request('/readyz'), env);
  let scraped = request('/metrics');
  const scraper = setInterval(() => {
    scraped = request('/metrics');
  }, SCRAPE_INTERVAL);
  return {
    pid,
    async connect(id, members, { mode, port, srtp }) {
      await request('/v1/rooms', { id, mode });
      const ports: number[] = [];
      for (const member of members) {
        const leg = await request(`/v1/rooms/${id}/legs`, { sdp: sdpOf(member, { mode, srtp, link }), port });
        ports.push(JSON.parse(leg).local.port);
      }
      return ports;
    },
    lateFrames: async () =>
      Number(/^weir_audio_late_frames_total (\d+)/m.exec(await request('/metrics'))?.[1]),
    scrape: () => request('/metrics'),
    async stop() {
      clearInterval(scraper);
      await scraped.finally(stop);
    },
  };
}

export default { rival: false, start: startWeir } satisfies Peer;
