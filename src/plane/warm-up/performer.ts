import { randomFillSync } from 'node:crypto';
import { Address } from '../../transport/udp/address.ts';
import type { Outbox } from '../../transport/udp/outbox.ts';
import { RTP_HEADER } from '../../wire/rtp.ts';
import { ADDRESS, type SceneSource } from './scene.ts';

const PCMU_SILENCE = 0xff;
/** A source talks for this many frames, and rests as long. */
const SPURT = 60;
const PACKETS_PER_PICTURE = 4;
const PICTURES_PER_KEY_FRAME = 50;
/** The start of a 640 × 360 key frame (RFC 6386 §9.1). */
const KEY_FRAME = [0x10, 0, 0, 0x9d, 0x01, 0x2a, 0x80, 0x02, 0x68, 0x01];

/** Sends a source's RTP: bursts of noise, or pictures of it. */
export class Performer {
  private readonly to: Address;
  private sequence = 0;

  constructor(
    private readonly outbox: Outbox,
    private readonly source: SceneSource,
    private readonly interval: number,
  ) {
    this.to = Address.parse(ADDRESS, source.to);
  }

  sendFrame(frame: number): void {
    if (this.source.codec === 'pcmu') this.sendSound(frame);
    else for (let part = 0; part < PACKETS_PER_PICTURE; part++) this.sendPicture(frame, part);
  }

  private sendSound(frame: number): void {
    const samples = 8 * this.interval;
    const packet = Buffer.alloc(RTP_HEADER + samples, PCMU_SILENCE);
    if ((frame + 7 * this.source.from) % (2 * SPURT) < SPURT) randomFillSync(packet);
    this.send(packet, 0, frame * samples);
  }

  /** With a payload descriptor that has a 15-bit picture id (RFC 7741 §4.2). */
  private sendPicture(frame: number, part: number): void {
    const packet = Buffer.alloc(RTP_HEADER + 200, 1);
    packet.set([part === 0 ? 0x90 : 0x80, 0x80, 0x80 | (frame >> 8), frame], RTP_HEADER);
    if (part === 0 && frame % PICTURES_PER_KEY_FRAME === 0) packet.set(KEY_FRAME, RTP_HEADER + 4);
    const marker = part === PACKETS_PER_PICTURE - 1 ? 0x80 : 0;
    // A camera's frames are not evenly spaced.
    this.send(packet, marker | 96, frame * 90 * this.interval + (frame % 7));
  }

  private send(packet: Buffer, secondByte: number, timestamp: number): void {
    packet.writeUInt16BE(0x8000 | secondByte, 0);
    packet.writeUInt16BE(this.sequence++ & 0xffff, 2);
    packet.writeUInt32BE(timestamp, 4);
    packet.writeUInt32BE(this.source.from, 8);
    this.outbox.send(this.source.from, this.to, packet, 0);
  }
}
