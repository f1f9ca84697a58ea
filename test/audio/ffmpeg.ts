import { execFileSync } from 'node:child_process';
import { requirePeer } from '../support/peers.ts';

export function ffmpeg(args, input) {
  return execFileSync(requirePeer('ffmpeg'), ['-v', 'error', ...args.split(' ')], {
    input,
    maxBuffer: 1 << 26,
  });
}

/** The packets of an Ogg stream (RFC 3533 §6). */
export function readOgg(bytes) {
  const packets = [];
  let pieces = [];
  for (let page = 0; page < bytes.length; ) {
    const table = bytes.subarray(page + 27, page + 27 + bytes[page + 26]);
    page += 27 + table.length;
    for (const length of table) {
      pieces.push(bytes.subarray(page, page + length));
      page += length;
      if (length === 255) continue;
      packets.push(Buffer.concat(pieces));
      pieces = [];
    }
  }
  return packets;
}

/** An Ogg stream with a page for each `{ payload, granule }`. */
export function writeOgg(packets) {
  const pages = packets.map(({ payload, granule }, index) => {
    const table = [...Array(Math.floor(payload.length / 255)).fill(255), payload.length % 255];
    const page = Buffer.concat([Buffer.alloc(26), Buffer.from([table.length, ...table]), payload]);
    page.write('OggS');
    page[5] = index === 0 ? 2 : 0;
    page.writeUInt32LE(granule, 6);
    page.writeUInt32LE(index, 18);
    let crc = 0;
    for (const byte of page) {
      crc ^= byte << 24;
      for (let bit = 0; bit < 8; bit++) crc = (crc << 1) ^ (crc < 0 ? 0x04c11db7 : 0);
    }
    page.writeInt32LE(crc, 22);
    return page;
  });
  return Buffer.concat(pages);
}
