import type { Bye } from './packets.ts';
import type { Reader } from './reader.ts';
import { inGroups, MAX_COUNT, PACKET_TYPE, type Writer } from './writer.ts';

export function readBye(body: Reader, count: number): Bye {
  const bye: Bye = { type: 'bye', ssrcs: body.times(count, () => body.u32()) };
  if (body.remaining > 0) bye.reason = body.bytes(body.u8());
  return bye;
}

export function writeBye(out: Writer, bye: Bye): void {
  for (const ssrcs of inGroups(bye.ssrcs, MAX_COUNT)) {
    out.packet(PACKET_TYPE.bye, ssrcs.length, () => {
      for (const ssrc of ssrcs) out.u32(ssrc);
      if (bye.reason) out.text(bye.reason);
    });
  }
}
