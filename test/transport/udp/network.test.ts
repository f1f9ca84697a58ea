import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { afterEach, beforeEach, describe, expect, test } from 'vitest';
import { Meter } from '../../../src/base/meter.ts';
import { Address } from '../../../src/transport/udp/address.ts';
import { openNetwork } from '../../../src/transport/udp/network.ts';
import type { Socket } from '../../../src/transport/udp/sockets.ts';
import { MAX_DATAGRAM } from '../../../src/wire/datagram.ts';
import { reservePorts } from '../../support/server.ts';

const networks = [];
afterEach(() => {
  for (const network of networks.splice(0)) network.close();
});

let nextPort: number;
beforeEach(async () => {
  nextPort = (await reservePorts()).first;
});

function open(options = {}) {
  const { address = '127.0.0.1' } = options;
  const meter = new Meter();
  const errors = [];
  const network = openNetwork({ address, meter, onError: (error) => errors.push(error.message), ...options });
  networks.push(network);
  const bind = (onDatagram = (_text) => {}) => {
    const received = [];
    const handler = ({ memory, start, end, ecn, arrival }, source) => {
      const text = memory.bytes.toString('latin1', start, end);
      received.push({ text, ecn, arrival, source: `${source}` });
      onDatagram(text);
    };
    let socket: Socket | undefined;
    while (!socket) socket = network.sockets.bind(nextPort++, handler);
    return {
      ...socket,
      received,
      texts: () => received.map(({ text }) => text),
      address: Address.parse(address, socket.port),
      send: (to, text, tos = 0) => network.outbox.send(socket.id, to, Buffer.from(text, 'latin1'), tos),
    };
  };
  const series = (name, ...labels) =>
    meter
      .read()
      .find(({ family }) => family.name === name)
      .series.find((each) => `${each.labels}` === `${labels}`);
  return { network, bind, errors, series };
}

describe.each([
  ['the addon', true],
  ['node:dgram', false],
])('on %s', (_, native) => {
  test('the path in use is the one asked for', () => {
    const { network } = open({ native });
    expect(network.fallbackReason).toBe(native ? undefined : 'the addon is turned off');
    expect(network.native).toBe(native);
  });

  test.each(['127.0.0.1', '::1'])('%s: Node’s own socket is heard and answered', async (address) => {
    const { bind } = open({ native, address });
    const peer = createSocket(address === '::1' ? 'udp6' : 'udp4').bind(0, address);
    await once(peer, 'listening');
    const peerAddress = Address.parse(address, peer.address().port);
    const echo = bind((text) => echo.send(peerAddress, text.toUpperCase()));
    peer.send('hello', echo.port, address);
    const [reply, from] = await once(peer, 'message');
    peer.close();
    expect([`${reply}`, from.port]).toEqual(['HELLO', echo.port]);
    expect(echo.received[0].source).toBe(`${peerAddress}`);
  });

  test('a taken port is reported at once, and is free once closed', () => {
    const { network, bind } = open({ native });
    const first = bind();
    expect(network.sockets.bind(first.port, () => {})).toBeUndefined();
    first.close();
    expect(network.sockets.bind(first.port, () => {})?.port).toBe(first.port);
  });

  test('an address of another host is not mistaken for a taken port', () => {
    expect(open({ native, address: '192.0.2.1' }).bind).toThrow(
      /192\.0\.2\.1:\d+: this host has no such address/,
    );
  });

  test('grouping by destination keeps each one’s order and every boundary', async () => {
    const { network, bind } = open({ native });
    const [from, ...peers] = [bind(), bind(), bind()];
    const lengths = [900, 900, 40, 900, 1200, 1200, 1200, MAX_DATAGRAM, ...Array(70).fill(20)];
    const texts = lengths.map((length, i) => `${i}`.padEnd(length, '.'));
    network.run(() => {
      for (const text of texts) for (const peer of peers) from.send(peer.address, text);
    });
    for (const peer of peers) await expect.poll(peer.texts).toEqual(texts);
  });

  test('packets queued before a close still leave', async () => {
    const { network, bind } = open({ native });
    const [from, to] = [bind(), bind()];
    network.run(() => {
      from.send(to.address, 'bye');
      from.close();
    });
    await expect.poll(to.texts).toEqual(['bye']);
  });

  test('a closed socket’s datagrams never reach its successor', async () => {
    const { network, bind } = open({ native });
    const from = bind();
    let successor: ReturnType<typeof bind> | undefined;
    const to = bind(() => {
      to.close();
      successor = bind();
      from.send(successor.address, 'new');
    });
    network.run(() => {
      for (const text of ['a', 'b', 'c']) from.send(to.address, text);
    });
    await expect.poll(() => successor?.texts()).toEqual(['new']);
    expect(to.texts()).toEqual(['a']);
  });

  test('a destination that cannot be sent to costs the others nothing', async () => {
    const { network, bind, series } = open({ native });
    const [from, to] = [bind(), bind()];
    network.run(() => {
      for (const text of ['1', '2']) {
        from.send(Address.parse('127.0.0.1', 0), text);
        from.send(to.address, text);
        from.send(Address.parse('::1', to.port), text);
      }
    });
    await expect.poll(to.texts).toEqual(['1', '2']);
    expect(series('weir_send_errors_total', 'other').value).toBe(2);
    expect(series('weir_send_errors_total', 'unreachable').value).toBe(2);
  });

  test('an oversized datagram is counted, not passed on cut short', async () => {
    const { network, bind, series } = open({ native });
    const [from, to] = [bind(), bind()];
    network.run(() => {
      from.send(to.address, 'x'.repeat(MAX_DATAGRAM + 1));
      from.send(to.address, 'next');
    });
    await expect.poll(to.texts).toEqual(['next']);
    expect(series('weir_dropped_packets_total', 'oversized').value).toBe(1);
  });

  test('a handler or timer that throws is reported, and the rest carry on', async () => {
    const { network, bind, errors } = open({ native });
    const fail = (text) => {
      throw new Error(text);
    };
    const [from, to] = [bind(), bind(fail)];
    network.run(() => {
      network.timeline.timer(() => fail('timer')).after(1);
      network.timeline.timer(() => ['a', 'b'].map((text) => from.send(to.address, text))).after(1.001);
    });
    await expect.poll(() => errors).toEqual(['timer', 'a', 'b']);
  });

  test('timers fire without traffic, never early, also after the first is cancelled', async () => {
    const { network } = open({ native });
    const { timeline } = network;
    const fired = [];
    const timers = [2, 20, 5].map((delay) => [
      delay,
      timeline.timer(() => fired.push([delay, timeline.now])),
    ]);
    const start = network.run(() => {
      for (const [delay, timer] of timers) timer.after(delay);
      return timeline.now;
    });
    timers[0][1].cancel();
    await expect.poll(() => fired.map(([delay]) => delay)).toEqual([5, 20]);
    for (const [delay, at] of fired) expect(at).toBeGreaterThanOrEqual(start + delay);
    expect(Math.abs(start - Date.now())).toBeLessThan(60_000);
  });

  test('only a datagram that was forwarded has a forwarding delay', async () => {
    const { network, bind, series } = open({ native });
    const end = bind();
    const relay = bind((text) => relay.send(end.address, text));
    network.run(() => end.send(relay.address, 'x'));
    await expect.poll(end.texts).toEqual(['x']);
    const { counts, value } = series('weir_forwarding_delay_seconds');
    expect(counts.reduce((a, b) => a + b)).toBe(1);
    expect(value).toBeGreaterThan(0);
  });
});

describe('only the addon', () => {
  const FAMILIES = [
    ['127.0.0.1', '127.0.0.1'],
    ['::1', '::1'],
    ['::ffff:127.0.0.1', '127.0.0.1'],
  ];

  test.each(FAMILIES)('keeps ECN bits per packet from %s to %s, in segmented runs too', async (a, b) => {
    const { network, bind } = open({ address: a });
    const [from, to] = [bind(), open({ address: b }).bind()];
    const marks = [0, 1, 2, 2, 2, 3, 0];
    network.run(() => marks.map((ecn) => from.send(to.address, 'same', (46 << 2) | ecn)));
    await expect.poll(() => to.received.map(({ ecn }) => ecn)).toEqual(marks);
  });

  test.each(FAMILIES)(
    'the TOS that a socket takes on sticks to no other packet from %s to %s',
    async (a, b) => {
      const { network, bind } = open({ address: a });
      const [from, to] = [bind(), open({ address: b }).bind()];
      const marks = [0, 2, 2, 0, 3, 2, 0];
      for (const ecn of marks) network.run(() => from.send(to.address, 'alone', ecn));
      await expect.poll(() => to.received.map(({ ecn }) => ecn)).toEqual(marks);
    },
  );

  test('a thread that sleeps in the addon reads lone datagrams and bursts whole, and no oversized one', async () => {
    const { bind, series } = open({ leads: true });
    const sockets = [bind(), bind()];
    const peer = createSocket('udp4');
    const expected = [[], []];
    for (const [turn, count] of [1, 1, 5, 5, 1, 1, 1, 1, 1, 1].entries()) {
      const [to, texts] = [sockets[turn % 2], expected[turn % 2]];
      if (turn === 8) peer.send('x'.repeat(MAX_DATAGRAM + 1), to.port, '127.0.0.1');
      for (let i = 0; i < count; i++) {
        texts.push(`${turn}.${i}`);
        peer.send(texts.at(-1), to.port, '127.0.0.1');
      }
      await expect.poll(to.texts).toEqual(texts);
    }
    peer.close();
    expect(series('weir_dropped_packets_total', 'oversized').value).toBe(1);
  });

  test.each([
    { leads: true, maxDelay: 20 },
    { leads: true, maxDelay: 0 },
    { leads: false, maxDelay: 20 },
    { leads: false, maxDelay: 0 },
  ])('an event loop that always has work starves no timer or socket: %o', async ({ leads, maxDelay }) => {
    const { network, bind } = open({ leads });
    const [from, to] = [bind(), bind()];
    network.setMaxDelay(maxDelay);
    network.run(() => from.send(to.address, 'first'));
    await expect.poll(to.texts).toEqual(['first']);

    // As the collector's marking does, each turn of the loop asks for another.
    const { port1, port2 } = new MessageChannel();
    const giveUp = Date.now() + 3000;
    network.run(() => network.timeline.timer(() => from.send(to.address, 'second')).after(30));
    const heard = await new Promise((resolve) => {
      port2.on('message', () => {
        if (to.received.length < 2 && Date.now() < giveUp) port1.postMessage(0);
        else resolve(to.texts());
      });
      port1.postMessage(0);
    });
    port1.close();
    expect(heard).toEqual(['first', 'second']);
  });

  test.each([true, false])('segments equal packets when segmentation is %s', async (segmentation) => {
    const { network, bind, series } = open({ segmentation });
    const [from, a, b] = [bind(), bind(), bind()];
    network.run(() => [a, b, a, b, a].map((to) => from.send(to.address, 'same')));
    await expect.poll(() => [a.received.length, b.received.length]).toEqual([3, 2]);
    expect(series('weir_segmented_sends_total').value).toBe(segmentation ? 2 : 0);
    expect(series('weir_segmented_packets_total').value).toBe(segmentation ? 5 : 0);
  });

  test('a packet that is waiting is handled, and sent on, before a timer that is due', async () => {
    const { network, bind, series } = open();
    const from = bind();
    const to = bind(() => to.send(from.address, 'on'));
    let sendsBefore: number;
    network.run(() => {
      from.send(to.address, 'x');
      network.timeline.timer(() => (sendsBefore = series('weir_batches_total', 'out').value)).after(0);
    });
    await expect.poll(() => sendsBefore).toBe(2);
  });

  test('a call from outside does not fire a timer ahead of waiting packets either', () => {
    const { network, bind } = open();
    const [from, to] = [bind(), bind()];
    let heard: string[];
    network.run(() => {
      from.send(to.address, 'x');
      network.timeline.timer(() => (heard = to.texts())).after(0);
    });
    network.run(() => {});
    expect(heard).toEqual(['x']);
  });

  test.each([
    [4, 1],
    [3, 2],
  ])('with %i copies each, a packet that comes during another makes %i batches', async (copies, batches) => {
    const { network, bind, series } = open();
    const camera = open();
    const [source, viewer] = [camera.bind(), camera.bind()];
    const relay = bind((text) => {
      if (text === '1') camera.network.run(() => source.send(relay.address, '2'));
      for (let copy = 0; copy < copies; copy++) relay.send(viewer.address, text);
    });
    camera.network.run(() => source.send(relay.address, '1'));
    await expect.poll(() => viewer.received.length).toBe(2 * copies);
    expect(network.run(() => series('weir_batches_total', 'out').value)).toBe(batches);
  });

  test('dates a datagram by its arrival, not by when it was read', async () => {
    const { network, bind } = open();
    const [from, to] = [bind(), bind()];
    // The kernel turns timestamping on a moment after the first socket asks for it.
    await expect
      .poll(async () => {
        to.received.length = 0;
        network.run(() => from.send(to.address, 'x'));
        const sent = network.run(() => network.timeline.now);
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
        while (to.received.length === 0) await new Promise(setImmediate);
        return Math.abs(to.received[0].arrival - sent);
      })
      .toBeLessThan(50);
  });

  test('loses no packet and no timer while gathering, and is woken again after a lull', async () => {
    // With so long an interval, a hundred packets a second count as heavy load.
    const { network, bind } = open({ gather: 20 });
    const [from, to] = [bind(), bind()];
    let sent = 0;
    const timer = network.timeline.timer(() => {
      for (let i = 0; i < 10; i++) from.send(to.address, `${sent++}`);
      if (sent < 500) timer.after(2);
    });
    network.run(() => timer.after(2));
    await expect.poll(() => to.received.length).toBe(500);
    await new Promise((resolve) => setTimeout(resolve, 100));
    network.run(() => from.send(to.address, '500'));
    await expect.poll(to.texts).toEqual(Array.from({ length: 501 }, (_, i) => `${i}`));
  });

  test('serves a quiet socket beside a flooded one, and accounts for every packet of the flood', async () => {
    const { network, bind, series } = open();
    let backlogServed: number | undefined;
    const [from, flooded] = [bind(), bind()];
    const quiet = bind(() => {
      backlogServed = flooded.received.length;
    });
    let sent = 10_000;
    network.run(() => {
      for (let i = 0; i < sent; i++) from.send(flooded.address, 'x'.repeat(1200));
      from.send(quiet.address, 'x');
    });
    const drops = () => series('weir_kernel_dropped_packets_total').value;
    // The kernel reports its drops with the next datagram that it has room for.
    await expect
      .poll(() => {
        const missing = sent - flooded.received.length - drops();
        network.run(() => from.send(flooded.address, 'x'));
        sent++;
        return missing;
      })
      .toBe(0);
    expect(drops()).toBeGreaterThan(0);
    expect(backlogServed).toBeLessThan(128);
  });
});
