import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Leg, PageQuery } from '../schemas.ts';
import type { LegRecord, RoomRecord } from './records.ts';
import { viewLeg, viewPage } from './views.ts';

/** A page of legs ends early once it has this many bytes. */
const MAX_PAGE_BYTES = 32 * 2 ** 20;
/** For how long a page is worked on before other requests get a turn, in ms. */
const TURN = 10;

/** A leg's JSON without its braces. The SDP comes first, and `rest` is where the other fields begin. */
interface Fields {
  bytes: Buffer;
  rest: number;
}

/**
 * A record never changes, and writing a large one takes milliseconds, so its JSON is kept from the reply that
 * made it. A list then only joins these.
 */
const kept = new WeakMap<LegRecord, Fields>();

const [OPEN, CLOSE, NEXT] = ['{', '}', '},{'].map((text) => Buffer.from(text)) as [Buffer, Buffer, Buffer];

/** Returns the leg's view, and keeps its JSON for later lists. */
export function viewAndKeepLeg(room: RoomRecord, leg: LegRecord): Leg {
  const view = viewLeg(room, leg);
  if (!view.moving) kept.set(leg, writeFields(view));
  return view;
}

/** `withSdp` is false for a caller that may not see keys and ICE passwords, which show only in SDP. */
export function legJson(room: RoomRecord, leg: LegRecord, withSdp = true): Buffer {
  return Buffer.concat([OPEN, fieldsOf(room, leg, withSdp), CLOSE]);
}

export async function legPageJson(room: RoomRecord, query: PageQuery, withSdp: boolean): Promise<Buffer> {
  const page = viewPage(room.legs.values(), query, (leg) => leg);
  const parts: Buffer[] = [];
  let size = 0;
  let turnEnds = performance.now() + TURN;
  for (const [index, leg] of page.items.entries()) {
    if (size >= MAX_PAGE_BYTES) {
      page.next = page.items[index - 1]?.id;
      break;
    }
    const fields = fieldsOf(room, leg, withSdp);
    parts.push(index === 0 ? OPEN : NEXT, fields);
    size += fields.length;
    if (performance.now() < turnEnds) continue;
    await nextTurn();
    turnEnds = performance.now() + TURN;
  }
  const end = `${size > 0 ? '}' : ''}]${page.next === undefined ? '' : `,"next":${JSON.stringify(page.next)}`}}`;
  return Buffer.concat([Buffer.from('{"items":['), ...parts, Buffer.from(end)]);
}

function fieldsOf(room: RoomRecord, leg: LegRecord, withSdp: boolean): Buffer {
  let fields: Fields;
  if (room.moves.has(leg.id)) {
    // A move is not part of the record, and has an SDP of its own.
    const view = viewLeg(room, leg);
    fields = writeFields(withSdp ? view : { ...view, moving: { ...view.moving, sdp: undefined } });
  } else {
    fields = kept.get(leg) ?? writeFields(viewLeg(room, leg));
    kept.set(leg, fields);
  }
  return withSdp ? fields.bytes : fields.bytes.subarray(fields.rest);
}

function writeFields({ sdp, ...others }: Leg): Fields {
  const head = `"sdp":${JSON.stringify(sdp)},`;
  const tail = JSON.stringify(others).slice(1, -1);
  const rest = Buffer.byteLength(head);
  // A slice of Node's shared pool would keep the whole of it alive.
  const bytes = Buffer.allocUnsafeSlow(rest + Buffer.byteLength(tail));
  bytes.write(head);
  bytes.write(tail, rest);
  return { bytes, rest };
}
