import { isIP } from 'node:net';
import { Refusal } from '../base/refusal.ts';

/** An IP address as a number, so that no two spellings of it compare differently. */
export interface Ip {
  readonly width: 32 | 128;
  readonly value: bigint;
}

/** Parses an IP literal. Returns undefined for anything else, and for an address with a zone. */
export function parseIp(text: string): Ip | undefined {
  const family = text.includes('%') ? 0 : isIP(text);
  if (family === 0) return undefined;
  if (family === 4) return { width: 32, value: fold(text.split('.').map(Number), 8n) };
  const [head = [], tail = []] = text.split('::').map(groupsOf);
  const gap = new Array<number>(8 - head.length - tail.length).fill(0);
  return { width: 128, value: fold([...head, ...gap, ...tail], 16n) };
}

function groupsOf(text: string): number[] {
  if (text === '') return [];
  return text.split(':').flatMap((group) => {
    if (!group.includes('.')) return [Number.parseInt(group, 16)];
    const embedded = Number(fold(group.split('.').map(Number), 8n));
    return [embedded >>> 16, embedded & 0xffff];
  });
}

function fold(parts: number[], bits: bigint): bigint {
  return parts.reduce((value, part) => (value << bits) | BigInt(part), 0n);
}

/** A CIDR block. A bare address is a block of one. */
export class Block {
  private readonly base: Ip;
  private readonly hostBits: bigint;

  constructor(readonly text: string) {
    const [, address = '', prefix] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
    const base = parseIp(address);
    if (!base || Number(prefix ?? 0) > base.width) {
      throw new Refusal('invalid', `${JSON.stringify(text)} is not an IP address or a CIDR block`);
    }
    this.base = base;
    this.hostBits = BigInt(base.width - Number(prefix ?? base.width));
  }

  contains(ip: Ip): boolean {
    return ip.width === this.base.width && (ip.value ^ this.base.value) >> this.hostBits === 0n;
  }

  covers(other: Block): boolean {
    return other.hostBits <= this.hostBits && this.contains(other.base);
  }
}
