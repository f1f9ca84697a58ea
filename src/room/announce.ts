import type { MediaSection } from '../leg/media-section.ts';
import type { ReceiveStream } from '../leg/receive/receive-stream.ts';
import type { RtpSession } from '../leg/rtp-session.ts';
import type { LeaveReason } from '../leg/state.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { ModeContext } from './mode.ts';

export function emitStreamStarted(
  room: ModeContext,
  { session, ssrc, section, kind, format }: ReceiveStream,
): void {
  room.emit(session.leg, { type: 'stream.started', ssrc, mid: section.mid, kind, codec: format.codec });
}

export function emitStreamEnded(
  room: ModeContext,
  { session, ssrc }: ReceiveStream,
  reason: LeaveReason,
): void {
  room.emit(session.leg, { type: 'stream.ended', ssrc, reason });
}

export function emitEcnChanged(room: ModeContext, { leg, sections, ecn }: RtpSession): void {
  const mids = sections.map(({ mid }) => mid);
  room.emit(leg, { type: 'ecn.changed', mids, state: ecn.state, reason: ecn.cause });
}

/**
 * Emits `route.started` for a section that carries one stream at a time. Other sections have no such event.
 */
export function emitRouteStarted(
  room: ModeContext,
  section: MediaSection,
  ssrc: Ssrc,
  stream: ReceiveStream,
): void {
  if (!section.description.single) return;
  const source = { leg: stream.leg.id, ssrc: stream.ssrc, mid: stream.section.mid };
  room.emit(section.leg, {
    type: 'route.started',
    ssrc,
    mid: section.mid,
    kind: section.kind,
    source,
  });
}

export function emitRouteEnded(room: ModeContext, section: MediaSection, ssrc: Ssrc): void {
  if (section.description.single) room.emit(section.leg, { type: 'route.ended', ssrc, mid: section.mid });
}
