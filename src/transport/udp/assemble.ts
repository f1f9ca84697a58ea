import { loadAddon } from '../../native/addon.ts';
import { Outgoing } from './descriptors.ts';

/** What src/native/assemble.cc exports. */
interface AssemblyAddon {
  assembleBatch(bytes: Buffer, descriptors: Int32Array, count: number): void;
}

/** Turns descriptors into the bytes that go on the wire, for a driver that does its own sending. */
export function assembleBatch(bytes: Buffer, descriptors: Int32Array, count: number): void {
  for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
    if ((descriptors[at + Outgoing.CONTEXT] as number) < 0) continue;
    const { addon, reason } = loadAddon<AssemblyAddon>();
    if (!addon) throw new Error(`Packets await encryption, but ${reason}`);
    addon.assembleBatch(bytes, descriptors, count);
    return;
  }
  for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
    const length = descriptors[at + Outgoing.LENGTH] as number;
    const end = (descriptors[at + Outgoing.OFFSET] as number) + length;
    const body = descriptors[at + Outgoing.BODY_OFFSET] as number;
    const bodyLength = descriptors[at + Outgoing.BODY_LENGTH] as number;
    const trailer = descriptors[at + Outgoing.TRAILER] as number;
    bytes.copyWithin(end - bodyLength, body, body + bodyLength);
    if (trailer < 0) continue;
    bytes[end] = trailer;
    descriptors[at + Outgoing.LENGTH] = length + 1;
  }
}
