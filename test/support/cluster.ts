import { onTestFinished } from 'vitest';
import { readRtp, rtp } from './packets.ts';
import { restartable, startRedis } from './restarts.ts';
import { until } from './server.ts';

/** Nodes with one worker each, on a Redis of their own. It resolves once each is connected to the others. */
export async function startCluster(count: number, args: string[] = [], store?, env = {}) {
  const redis = store ?? (await startRedis());
  const nodes = await Promise.all(
    Array.from({ length: count }, async () => {
      const node = await restartable({
        state: redis.url,
        env,
        args: ['--state-secret=shared-by-the-nodes', ...args],
      });
      // A node that is stopped would never see SIGTERM, and one with calls would wait for them.
      const killAtEnd = () => onTestFinished(() => void node.process.child.kill('SIGKILL'));
      const startProcess = node.start;
      const start = (...more: string[]) => startProcess(...more).finally(killAtEnd);
      killAtEnd();
      return Object.assign(node, { id: `127.0.0.1:${node.ports.first}`, start });
    }),
  );
  const meet = (those = nodes) =>
    until('the nodes to meet', async () => {
      const lists = await Promise.all(those.map((node) => node.get('/v1/nodes')));
      return lists.every(({ items }) => items.filter(({ reachable }) => reachable).length === those.length);
    });
  await meet();
  const named = (id: string) => nodes.find((node) => node.id === id);
  return { redis, nodes, named, meet, others: (...those) => nodes.filter((node) => !those.includes(node)) };
}

/** Restarts a node while the others are stopped, so that they cannot take its rooms however slowly it starts. */
export async function restartInPlace(node, others, ...args: string[]) {
  for (const other of others) other.process.child.kill('SIGSTOP');
  await node.restart(...args);
  for (const other of others) other.process.child.kill('SIGCONT');
}

let words = 0;

/** Sends until a packet of its own has reached each of `listeners`. All are results of `join`. */
export function speak(speaker, ...listeners) {
  const word = `word ${words++}`;
  speaker.sequence ??= 0;
  return until(`"${word}" to arrive`, () => {
    speaker.send(rtp({ ssrc: speaker.rtp.port, sequence: speaker.sequence++, payload: Buffer.from(word) }));
    return listeners.every(({ rtp }) =>
      rtp.received.some((packet) => packet[1] === 0 && String(readRtp(packet).payload) === word),
    );
  });
}
