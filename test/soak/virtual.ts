import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { gcmCrypto, gcmKey, secure } from '../support/gcm-client.ts';
import { leftovers } from '../support/leftovers.ts';
import { hex } from '../support/packets.ts';
import { pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { camera } from '../support/sim-video.ts';

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc');

const VISIT_INTERVAL = 120_000;
const PAUSE = 'rtcp-fb:* ccm pause nowait';
const RESIDENT_KEYS = [undefined, gcmKey(0)];
const WARM_UP = 0.25;

function offer(key: Buffer | undefined, direction = 'sendrecv') {
  const more = [PAUSE, direction, ...(key ? [gcmCrypto(key)] : [])];
  const media = [pcmu('mid:a', ...more), vp8('mid:v', ...more)];
  return ['a=group:BUNDLE a v', ...media.map((line) => (key ? line.replace('AVPF', 'SAVPF') : line))];
}

function join(room, id: string, key: Buffer | undefined) {
  const client = room.join(id, offer(key));
  return key ? secure(client, key) : client;
}

/** Someone joins, talks and shows video across wraps, pauses and resumes what they are sent, and goes. */
function visit(room, number: number, afterwards: () => void) {
  const guest = join(room, `guest${number}`, number % 2 ? gcmKey(number) : undefined);
  const ssrc = 100 + 2 * number;
  const nearWraps = { sequence: 65_520, timestamp: 2 ** 32 - 4000 };
  const sources = [guest.stream({ ssrc, ...nearWraps }), camera(guest, { ssrc: ssrc + 1, ...nearWraps })];
  for (const entry of ['00000000', '10000000']) {
    room.run(1100);
    const fci = hex((guest.rtp.at(-1)?.ssrc ?? 0).toString(16).padStart(8, '0') + entry);
    guest.report(ssrc, [], { type: 'pause-resume', ssrc, fci });
  }
  room.run(600);
  for (const source of sources) source.stop();
  // Every seventh falls silent, and is left to time out.
  if (number % 7 !== 3) guest.leave();
  afterwards();
  room.run(VISIT_INTERVAL - 2800);
  room.clients.delete(guest.id);
  guest.endpoint.close();
}

/**
 * One room that two residents never leave, one of them secure, and that guests keep visiting. The residents send
 * a packet a second, so a day wraps their sequence numbers. What it holds is taken with only them in it.
 */
export function soakVirtual(mode: string, hours: number) {
  const room = new SimRoom({ mode, settings: { idleTimeout: 60 } });
  const residents = RESIDENT_KEYS.map((key, index) => join(room, `resident${index}`, key));
  // A day of mixing takes an hour to simulate, so there the residents are on hold between visits.
  const turn = (direction: string) => {
    if (mode !== 'mixer') return;
    for (const [index, client] of residents.entries())
      client.renegotiate(offer(RESIDENT_KEYS[index], direction));
  };
  const stops = residents.flatMap((client, index) => {
    const fields = {
      ssrc: 1 + index,
      interval: 1000,
      step: 8000,
      sequence: 65_000,
      timestamp: 2 ** 32 - 1e6,
    };
    return [client.stream(fields).stop, room.network.every(5000, () => client.report(1 + index))];
  });
  const totals = { visits: 0, received: 0, pauses: 0, deafVisits: 0 };

  function run(share: number) {
    for (let left = Math.ceil((share * hours * 3_600_000) / VISIT_INTERVAL); left > 0; left--) {
      turn('sendrecv');
      visit(room, ++totals.visits, () => turn('inactive'));
      totals.pauses += room.eventsOf('route.paused').length;
      for (const client of residents) {
        totals.received += client.rtp.length;
        if (client.rtp.length < 100) totals.deafVisits++;
        client.clear();
        client.forgetIndices?.();
      }
      room.events.length = room.ended.length = 0;
    }
    collect();
    const readings = room.meter.read();
    const gauges = readings.filter(({ family }) => family.type === 'gauge');
    return {
      heap: process.memoryUsage().heapUsed,
      ports: room.host.ports().length,
      series: readings.flatMap(({ series }) => series).length,
      gauges: gauges.flatMap(({ family, series }) =>
        series.filter(({ value }) => value).map(({ labels, value }) => `${family.name} ${labels} ${value}`),
      ),
    };
  }

  const [before, after] = [run(WARM_UP), run(1 - WARM_UP)];
  for (const stop of stops) stop();
  room.rooms.closeRoom('room');
  room.run(60_000);
  return { before, after, ...totals, leftovers: leftovers(room) };
}
