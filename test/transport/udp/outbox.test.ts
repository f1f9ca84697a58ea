import { expect, test } from 'vitest';
import { Address } from '../../../src/transport/udp/address.ts';
import { Outbox, Outgoing } from '../../../src/transport/udp/outbox.ts';

const to = Address.parse('127.0.0.1', 5004);

function open() {
  const sent: string[] = [];
  const outbox = new Outbox(4096, (bytes, descriptors, count) => {
    for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
      const start = descriptors[at + Outgoing.OFFSET];
      sent.push(bytes.toString('latin1', start, start + descriptors[at + Outgoing.LENGTH]));
    }
  });
  const write = (text: string) => outbox.memory.bytes.write(text, outbox.cursor, 'latin1');
  return { outbox, sent, write };
}

test.each([8, 3000])(
  'a full outbox of %d-byte packets loses none, and keeps out of the spare region',
  (length) => {
    const { outbox, sent } = open();
    const texts = Array.from({ length: 2500 }, (_, i) => `${i}`.padEnd(length, '.'));
    for (const text of texts) outbox.send(1, to, Buffer.from(text), 0);
    outbox.flush();
    expect(sent).toEqual(texts);
    expect(
      outbox.memory.bytes.subarray(outbox.spare.start, outbox.spare.end).equals(Buffer.alloc(4096)),
    ).toBe(true);
  },
);

test('the trailer follows the tag, and all 48 bits of the index reach the cipher', () => {
  const { outbox, sent, write } = open();
  outbox.seal = (bytes, descriptors) => {
    const { CONTEXT, INDEX_HIGH, INDEX_LOW, OFFSET, LENGTH } = Outgoing;
    const tag = `[${descriptors[CONTEXT]} ${descriptors[INDEX_HIGH] >>> 0} ${descriptors[INDEX_LOW]}]`;
    descriptors[LENGTH] += bytes.write(tag, descriptors[OFFSET] + descriptors[LENGTH]);
  };
  outbox.commitSealed(1, to, write('secret'), 0, 0x21, 7, 2 ** 48 - 2);
  outbox.commit(1, to, write('plain'), 0, 0);
  outbox.flush();
  expect(sent).toEqual(['secret[7 4294967295 65534]!', 'plain\0']);
});

test('a batch that could not be sealed never leaves in the clear', () => {
  const { outbox, sent, write } = open();
  outbox.commitSealed(1, to, write('secret'), 0, -1, 0, 0);
  expect(() => outbox.flush()).toThrow('no cipher');
  outbox.commit(1, to, write('plain'), 0);
  outbox.flush();
  expect(sent).toEqual(['plain']);
});
