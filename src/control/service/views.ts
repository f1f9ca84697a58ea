import { localEndpoints, writeSdp } from '../../negotiation/index.ts';
import {
  DEFAULT_PAGE_SIZE,
  type Leg,
  type LegMove,
  type Page,
  type PageQuery,
  type Room,
} from '../schemas.ts';
import { hasDtls, type LegRecord, type Move, type RoomRecord } from './records.ts';

/** A page of rooms ends early once their lists of bans, which can be long, have this many characters. */
const MAX_BANS_ON_PAGE = 1_000_000;

/** Cuts a page of rooms short if it is too large to be answered quickly, or to be passed between nodes. */
export function limitRoomPage(page: Page<Room>): Page<Room> {
  let size = 0;
  const last = page.items.findIndex(({ banned = [] }) => {
    for (const sub of banned) size += sub.length + 3;
    return size >= MAX_BANS_ON_PAGE;
  });
  if (last < 0 || last === page.items.length - 1) return page;
  return { items: page.items.slice(0, last + 1), next: page.items[last]?.id };
}

export function viewRoom({ description, legs, node, worker, createdAt }: RoomRecord): Room {
  const { id, mode, options } = description;
  return { id, mode, ...options, legCount: legs.size, node, worker: worker.index, createdAt };
}

/** A leg as the API shows it. Fields are copied one by one, so that keys appear only in the leg's own SDP. */
export function viewLeg(room: RoomRecord, leg: LegRecord): Leg {
  const { negotiation, ports } = leg;
  const move = room.moves.get(leg.id);
  return {
    id: leg.id,
    room: room.id,
    kind: negotiation.leg.kind,
    sdp: writeSdp(negotiation, ports),
    awaitingAnswer: negotiation.awaitingAnswer,
    local: localEndpoints(negotiation, ports),
    media: viewMedia(leg),
    ...leg.options,
    node: leg.place?.node ?? room.node,
    worker: leg.place?.worker ?? room.worker.index,
    // The answer to a WebRTC leg's second connection is for that connection alone.
    moving: move && viewMove(room, hasDtls(leg) ? { place: move.place } : move),
    createdAt: leg.createdAt,
  };
}

/**
 * The SDP is always Weir's own description, even for a leg made from `codecs`, as that has the new address.
 */
export function viewMove(room: RoomRecord, { place, standby }: Move): LegMove {
  const node = place?.node ?? room.node;
  if (!standby) return { node };
  const { negotiation, ports } = standby;
  return {
    node,
    sdp: writeSdp({ ...negotiation, direct: undefined }, ports),
    local: localEndpoints(negotiation, ports),
  };
}

function viewMedia({ negotiation: { leg }, ports }: LegRecord): Leg['media'] {
  const portsOfSession = new Map(leg.sessions.map(({ id, link }) => [id, ports[link]]));
  return leg.sections.flatMap(({ mid, kind, session, formats }) => {
    const local = portsOfSession.get(session);
    const codecs = formats.map(({ codec, payloadType, clockRate, channels }) => ({
      name: codec,
      payloadType,
      clockRate,
      channels,
    }));
    return local ? [{ mid, kind, port: local.port, rtcpPort: local.rtcpPort, codecs }] : [];
  });
}

/**
 * Returns one page, ordered by id, so that no item is skipped or repeated when others come and go between
 * requests.
 */
export function viewPage<Source extends { id: string }, Item>(
  sources: Iterable<Source>,
  { limit = DEFAULT_PAGE_SIZE, after = '' }: PageQuery,
  view: (source: Source) => Item,
): Page<Item> {
  const rest = [...sources].filter(({ id }) => id > after).sort((a, b) => (a.id < b.id ? -1 : 1));
  const items = rest.slice(0, limit).map(view);
  return rest.length > limit ? { items, next: rest[limit - 1]?.id } : { items };
}
