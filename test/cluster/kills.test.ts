import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { restartable } from '../support/restarts.ts';

/** Creates, renames and deletes legs in a room of its own, and keeps track of what each may be. */
function writer(weir, room: string) {
  const path = `/v1/rooms/${room}/legs`;
  /** By leg: its acknowledged name, and the one that a request in flight would give it. Undefined is no leg. */
  const allowed = new Map<string, (string | undefined)[]>();
  const self = { acknowledged: 0, step: 0, write, verify };

  async function change(id: string, name: string | undefined, method: string, url: string, body?: object) {
    allowed.set(id, [allowed.get(id)?.[0], name]);
    const reply = await weir.request(method, url, body).catch(() => undefined);
    if (!reply) return false;
    expect(reply.status, reply.body.detail).toBeLessThan(300);
    allowed.set(id, [name]);
    self.acknowledged++;
    return true;
  }

  async function write() {
    for (let alive = true; alive; ) {
      const [id, name] = [`leg-${Math.floor(Math.random() * 6)}`, `step ${self.step++}`];
      const way = self.step % 2 ? { codecs: ['pcmu'] } : { offer: { security: 'sdes' } };
      if (!allowed.get(id)?.[0]) alive = await change(id, name, 'POST', path, { id, name, ...way });
      else if (self.step % 3) alive = await change(id, name, 'PATCH', `${path}/${id}`, { name });
      else alive = await change(id, undefined, 'DELETE', `${path}/${id}`);
    }
  }

  async function verify() {
    const { items } = await weir.get(path);
    for (const [id, names] of allowed) {
      const name = items.find((leg) => leg.id === id)?.name;
      expect(names, `${room} ${id}: ${weir.process.output.stderr}`).toContain(name);
      allowed.set(id, [name]);
    }
  }
  return self;
}

test('50 kills at random moments during writes lose nothing that was acknowledged', async () => {
  const lane = async () => {
    const weir = await restartable();
    const writers = [];
    for (const id of ['a', 'b', 'c']) writers.push(writer(weir, await weir.createRoom({ id })));
    for (let kill = 0; kill < 25; kill++) {
      const writing = Promise.all(writers.map(({ write }) => write()));
      await Promise.race([writing, sleep(50 + 200 * Math.random())]);
      await weir.kill();
      await writing;
      await weir.start();
      await Promise.all(writers.map(({ verify }) => verify()));
      expect(weir.process.output.stderr).not.toContain('set aside');
    }
    return writers.reduce((sum, { acknowledged }) => sum + acknowledged, 0);
  };
  for (const acknowledged of await Promise.all([lane(), lane()])) expect(acknowledged).toBeGreaterThan(25);
}, 400_000);
