import { expect, test } from 'vitest';
import { Address } from '../../../src/transport/udp/address.ts';
import { assembleBatch } from '../../../src/transport/udp/assemble.ts';
import { Outgoing } from '../../../src/transport/udp/descriptors.ts';
import { Outbox } from '../../../src/transport/udp/outbox.ts';

const to = Address.parse('127.0.0.1', 5004);

function open() {
  const sent: string[] = [];
  const outbox = new Outbox(4096, (bytes, descriptors, count) => {
    assembleBatch(bytes, descriptors, count);
    for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
      const start = descriptors[at + Outgoing.OFFSET];
      sent.push(bytes.toString('latin1', start, start + descriptors[at + Outgoing.LENGTH]));
    }
  });
  const write = (text: string) => outbox.memory.bytes.write(text, outbox.cursor, 'latin1');
  return { outbox, sent, write };
}

test.each([8, 3000])(
  'a full outbox of %d-byte packets loses none, and keeps out of the packet store',
  (length) => {
    const { outbox, sent } = open();
    const texts = Array.from({ length: 2500 }, (_, i) => `${i}`.padEnd(length, '.'));
    for (const text of texts) outbox.send(1, to, Buffer.from(text), 0);
    outbox.flush();
    expect(sent).toEqual(texts);
    expect(outbox.memory.bytes.subarray(-4096).equals(Buffer.alloc(4096))).toBe(true);
  },
);

test('a body is appended from where it arrived, and the trailer follows it', () => {
  const { outbox, sent, write } = open();
  outbox.memory.bytes.write('....body', 0, 'latin1');
  outbox.commit(1, to, write('head ') + 4, 0, 0x21, -1, 0, 4, 4);
  outbox.commit(1, to, write('plain'), 0, 0);
  outbox.flush();
  expect(sent).toEqual(['head body!', 'plain\0']);
});

test('all 48 bits of the index reach the descriptor', () => {
  const { outbox, write } = open();
  outbox.commit(1, to, write('secret'), 0, -1, 7, 2 ** 48 - 2);
  const { CONTEXT, INDEX_HIGH, INDEX_LOW } = Outgoing;
  const words = [CONTEXT, INDEX_HIGH, INDEX_LOW].map((word) => outbox.descriptors[word] >>> 0);
  expect(words).toEqual([7, 2 ** 32 - 1, 65534]);
});

test('a batch that could not be protected never leaves in the clear', () => {
  const { outbox, sent, write } = open();
  outbox.commit(1, to, write('secret'), 0, -1, 1_000_000, 0);
  expect(() => outbox.flush()).toThrow('No such SRTP context');
  outbox.commit(1, to, write('plain'), 0);
  outbox.flush();
  expect(sent).toEqual(['plain']);
});
