import type { LeaveReason } from '../leg/context.ts';
import type { Session } from '../leg/session.ts';
import type { Stream } from '../leg/stream.ts';
import type { ModeContext } from './mode.ts';

export function emitStreamStarted(room: ModeContext, { session, ssrc, section, kind, format }: Stream): void {
  room.emit(session.leg, { type: 'stream.started', ssrc, mid: section.mid, kind, codec: format.codec });
}

export function emitStreamEnded(room: ModeContext, { session, ssrc }: Stream, reason: LeaveReason): void {
  room.emit(session.leg, { type: 'stream.ended', ssrc, reason });
}

export function emitEcnChanged(room: ModeContext, { leg, sections, ecn }: Session): void {
  const mids = sections.map(({ mid }) => mid);
  room.emit(leg, { type: 'ecn.changed', mids, state: ecn.state, cause: ecn.cause });
}
