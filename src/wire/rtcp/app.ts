import type { App } from './packets.ts';
import type { Reader } from './reader.ts';
import { PACKET_TYPE, type Writer } from './writer.ts';

const NAME_LENGTH = 4;

export function readApp(body: Reader, subtype: number): App {
  const ssrc = body.u32();
  return { type: 'app', ssrc, subtype, name: body.bytes(NAME_LENGTH).toString('latin1'), data: body.bytes() };
}

export function writeApp(out: Writer, app: App): void {
  const name = Buffer.from(app.name.padEnd(NAME_LENGTH).slice(0, NAME_LENGTH), 'latin1');
  out.packet(PACKET_TYPE.app, app.subtype, () => out.u32(app.ssrc).bytes(name).bytes(app.data));
}
