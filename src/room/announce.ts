import type { LeaveReason } from '../leg/context.ts';
import type { Section } from '../leg/section.ts';
import type { Session } from '../leg/session.ts';
import type { Stream } from '../leg/stream.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { ModeContext } from './mode.ts';

export function emitStreamStarted(room: ModeContext, { session, ssrc, section, kind, format }: Stream): void {
  room.emit(session.leg, { type: 'stream.started', ssrc, mid: section.mid, kind, codec: format.codec });
}

export function emitStreamEnded(room: ModeContext, { session, ssrc }: Stream, reason: LeaveReason): void {
  room.emit(session.leg, { type: 'stream.ended', ssrc, reason });
}

export function emitEcnChanged(room: ModeContext, { leg, sections, ecn }: Session): void {
  const mids = sections.map(({ mid }) => mid);
  room.emit(leg, { type: 'ecn.changed', mids, state: ecn.state, reason: ecn.cause });
}

/** Tells a leg whose stream now fills a `single` section. Other sections have no such event. */
export function emitRouteStarted(room: ModeContext, section: Section, ssrc: Ssrc, stream: Stream): void {
  if (!section.description.single) return;
  const source = { leg: stream.session.leg.id, ssrc: stream.ssrc, mid: stream.section.mid };
  room.emit(section.session.leg, {
    type: 'route.started',
    ssrc,
    mid: section.mid,
    kind: section.kind,
    source,
  });
}

export function emitRouteEnded(room: ModeContext, section: Section, ssrc: Ssrc): void {
  if (section.description.single)
    room.emit(section.session.leg, { type: 'route.ended', ssrc, mid: section.mid });
}
