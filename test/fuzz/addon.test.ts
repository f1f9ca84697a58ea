import { expect, test } from 'vitest';
import { loadAddon } from '../../src/native/addon.ts';
import { createIdentity } from '../../src/transport/dtls/identity.ts';
import { Address } from '../../src/transport/udp/address.ts';
import { EFFORT, SEED } from '../support/properties.ts';
import { udpClient } from '../support/server.ts';
import { Dice } from './dice.ts';

const { addon } = loadAddon();
const NUMBERS = [
  0,
  1,
  -1,
  2,
  12,
  64,
  2047,
  65_536,
  2 ** 31 - 1,
  -(2 ** 31),
  2 ** 32,
  0.5,
  Number.NaN,
  Infinity,
];
const OUTGOING_WORDS = 15;
const ADDRESS_AT = 2;

function detached() {
  const array = new Uint8Array(64);
  structuredClone(array.buffer, { transfer: [array.buffer] });
  return array;
}

/** Sound calls with one or two arguments spoiled. A fault ends the process, or shows under `npm run sanitize`. */
test('every function of the addon refuses or survives wrong arguments', async () => {
  const { below, oneIn, pick } = new Dice(SEED);
  const dice = new Dice(SEED + 1);
  const sink = await udpClient();
  const { certificate, privateKey } = createIdentity();
  const loopback = (port, words = new Int32Array(5), at = 0) => {
    Address.parse('127.0.0.1', port).write(words, at);
    return words;
  };
  const called = new Set();
  let refused = 0;

  for (let round = 0; round < 10 * EFFORT; round++) {
    const outgoing = new Int32Array(OUTGOING_WORDS);
    const memory = () => [Buffer.alloc(1 << 18), new Int32Array(4096), outgoing, new Float64Array(16)];
    const udpArguments = () => [() => {}, ...memory(), true, false];
    const udp = addon.udpOpen(...udpArguments());
    const socket = addon.udpBind(udp, loopback(0));
    const dtlsArguments = () => [certificate, privateKey, oneIn(2), 'sha256', dice.bytes(32)];
    const dtls = addon.createDtls(...dtlsArguments());
    const srtpArguments = () =>
      oneIn(2)
        ? [oneIn(2), 10, dice.bytes(16), dice.bytes(14), dice.bytes(20)]
        : [oneIn(2), 16, dice.bytes(16), dice.bytes(12), dice.bytes(0)];
    const context = addon.createSrtpContext(...srtpArguments());
    const packet = () => dice.bytes(pick([0, 11, 12, 60, 100, 2100]));
    /** Any word may be wrong but the address: packets go only to the test's own socket. */
    const batch = () => {
      const words = Int32Array.of(
        socket,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        below(70),
        context,
        0,
        1,
        -1,
        below(200),
        below(50),
      );
      words[below(OUTGOING_WORDS)] = pick(NUMBERS);
      return loopback(sink.port, words, ADDRESS_AT);
    };
    const sound = {
      udpOpen: udpArguments,
      udpReadClock: () => [udp],
      udpArm: () => [udp],
      udpMute: () => [udp, oneIn(2)],
      udpBind: () => [udp, loopback(0)],
      udpSourceTag: () => [udp, loopback(0)],
      // No TCP socket is open here, so every descriptor is refused.
      duplicateTcpSocket: () => [socket],
      udpReceive: () => [udp, below(130)],
      udpSend: () => {
        outgoing.set(batch());
        return [udp, 1];
      },
      udpUnbind: () => [udp, socket],
      udpClose: () => [udp],
      createSrtpContext: srtpArguments,
      assembleBatch: () => [packet(), batch(), 1],
      unprotectSrtp: () => [context, packet(), below(3), below(110), 0],
      freeSrtpContext: () => [context],
      isDtlsIdentity: () => [certificate, privateKey],
      createDtls: dtlsArguments,
      stepDtls: () => [dtls, packet()],
      writeDtls: () => [dtls, packet()],
      closeDtls: () => [dtls],
      deferThreads: () => [undefined],
      promptThread: () => [undefined],
    };
    const wrong = () =>
      pick([
        ...[undefined, null, true, '', 'x\0y', 1n, Symbol(), {}, [], () => {}, udp, dtls, new Proxy(udp, {})],
        ...[pick(NUMBERS), pick(NUMBERS), pick(NUMBERS), packet(), packet(), detached()],
        ...[new Int32Array(pick([0, 1, 4])), new Float64Array(1), new DataView(new ArrayBuffer(8))],
      ]);

    for (let step = 0; step < 300; step++) {
      const name = pick(Object.keys(sound));
      const args = sound[name]();
      const ends = /close|free|unbind/i.test(name) && step < 250;
      if (ends) args[0] = pick([undefined, {}, -1, 2 ** 31]);
      else for (let count = below(3); count > 0; count--) args[below(args.length)] = wrong();
      called.add(name);
      try {
        const result = addon[name](...(oneIn(20) ? args.slice(0, below(args.length)) : args));
        if (name === 'udpOpen') addon.udpClose(result);
      } catch (error) {
        expect(error).toBeInstanceOf(Error);
        refused++;
      }
    }
    addon.udpClose(udp);
  }
  expect([...called].sort()).toEqual(Object.getOwnPropertyNames(addon).sort());
  expect(refused).toBeGreaterThan(1000);
});
