import type { Leg, LegStats, Room } from '../api.ts';
import { element, find, KeyedList, onSubmit } from '../common/dom.ts';
import { plural } from './format.ts';
import { ApiError, hasToken, list, request, setToken, unlessGone } from './rest.ts';
import { type LegReading, RoomView } from './room-view.ts';

const POLL_MS = 1000;
const MAX_ROOMS = 1000;
/** The most legs shown, because each costs one request at every poll. */
const MAX_LEGS = 50;

const view = new RoomView();
const roomList = new KeyedList(find('#rooms'), createRoomButton);
let rooms = new Map<string, Room>();
let chosen = '';

const pathOf = (room: string): string => `rooms/${encodeURIComponent(room)}`;

function showOnly(section: string): void {
  for (const id of ['sign-in', 'no-rooms', 'console']) find(`#${id}`).hidden = id !== section;
}

function createRoomButton(id: string): { root: HTMLElement; show(room: Room): void } {
  const facts = element('small', 'dim');
  const root = element('button', '', id, facts);
  root.onclick = () => choose(id);
  return {
    root,
    show({ mode, legCount }) {
      root.setAttribute('aria-current', `${id === chosen}`);
      facts.textContent = `${mode} · ${plural(legCount, 'leg')}`;
    },
  };
}

function choose(id: string): void {
  if (id !== chosen) view.show([]);
  chosen = id;
  roomList.show(rooms);
  const room = rooms.get(id);
  showOnly(room ? 'console' : 'no-rooms');
  if (!room) return;
  const partial = room.legCount > MAX_LEGS ? `, the first ${MAX_LEGS} shown` : '';
  find('#room').textContent = id;
  find('#room-facts').textContent =
    `${room.mode} · worker ${room.worker} · ${plural(room.legCount, 'leg')}${partial}`;
}

async function readLegs(room: string): Promise<LegReading[]> {
  const legs = await list<Leg>(`${pathOf(room)}/legs`, MAX_LEGS).catch(unlessGone);
  const readings = (legs?.items ?? []).map(async (leg) => {
    const path = `${pathOf(room)}/legs/${encodeURIComponent(leg.id)}/stats`;
    const stats = await request<LegStats>(path).catch(unlessGone);
    return stats ? [{ leg, stats, time: performance.now() }] : [];
  });
  return (await Promise.all(readings)).flat().sort((a, b) => a.leg.createdAt.localeCompare(b.leg.createdAt));
}

async function refresh(): Promise<void> {
  const { items, next } = await list<Room>('rooms', MAX_ROOMS);
  rooms = new Map(items.map((room) => [room.id, room]));
  const legs = items.reduce((sum, { legCount }) => sum + legCount, 0);
  find('#totals').textContent =
    `${next ? 'First ' : ''}${plural(items.length, 'room')} · ${plural(legs, 'leg')}`;
  choose(rooms.has(chosen) ? chosen : (items[0]?.id ?? ''));
  const room = chosen;
  const readings = room ? await readLegs(room) : [];
  if (room === chosen) view.show(readings);
}

function report(error: unknown): void {
  find('#notice').textContent = error instanceof ApiError ? error.message : 'Weir cannot be reached.';
}

async function poll(): Promise<void> {
  try {
    await refresh();
    find('#notice').replaceChildren();
  } catch (error) {
    const signedOut = error instanceof ApiError && error.problem.status === 401;
    if (hasToken() || !signedOut) report(error);
    if (signedOut) return showOnly('sign-in');
  }
  setTimeout(poll, POLL_MS);
}

async function openJoinLink(): Promise<void> {
  const { link } = await request<{ link: string }>(`${pathOf(chosen)}/tokens`, {
    allow: ['publish', 'watch'],
  });
  open(`.${link}`, '_blank', 'noopener');
}

onSubmit(find('#sign-in form'), () => {
  setToken(find<HTMLInputElement>('#token').value);
  showOnly('');
  void poll();
});
find('#invite').onclick = () => openJoinLink().catch(report);
void poll();
