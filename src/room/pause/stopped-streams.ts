import type { StoppedStream } from '../../leg/continuity/received-history.ts';
import { isAuxiliary } from '../../leg/formats.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { LegState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { LegEvent } from '../events.ts';

/**
 * Starts a stream again for each sender that Weir paused before a hold, a timeout or a restart ended its
 * stream. Such a sender sends no packet that would start one. The new stream begins as paused, so its sender
 * is asked to resume when a receiver wants it.
 */
export function reopenPausedStreams(session: RtpSession): void {
  for (const [ssrc, { stopped, timedOut }] of session.continuity.receivedSsrcs) {
    if (stopped?.payloadType === undefined) continue;
    const member = session.members.get(ssrc);
    if (member ? !member.stream : !timedOut) reopen(session, ssrc, stopped);
  }
}

/** Call this once for each session of a leg that was restored from its checkpoint. */
export function resumeAfterRestart(
  room: { emit(leg: LegState, event: LegEvent): void },
  session: RtpSession,
): void {
  const { continuity, members, leg } = session;
  // A request holds until its SSRC leaves, which only a member can be seen to do.
  for (const { requesters } of [...continuity.sentSsrcs.values()])
    for (const ssrc of requesters) members.hear(ssrc);
  // An encoding that was stopped by an event is restarted, and stopped again if it is still unwanted.
  for (const history of continuity.receivedSsrcs.values()) {
    const { stopped } = history;
    if (!stopped || stopped.payloadType !== undefined) continue;
    room.emit(leg, { type: 'encoding.changed', mid: stopped.mid, rid: stopped.rid, active: true });
    history.setStopped(undefined);
  }
}

function reopen(session: RtpSession, ssrc: Ssrc, { mid, rid, payloadType }: StoppedStream): void {
  const section = session.sections.find((each) => each.mid === mid && each.description.receive);
  const formats =
    section?.description.formats.filter((each) => !isAuxiliary(each) && each.codec !== 'rtx') ?? [];
  // A renegotiation may have removed the codec that the stream had.
  const format = formats.find((each) => each.payloadType === payloadType) ?? formats[0];
  if (section && format) session.openSilentStream(ssrc, section, format, rid);
}
