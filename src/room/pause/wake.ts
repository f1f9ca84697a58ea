import type { Sleeper } from '../../leg/continuity.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { ModeContext } from '../mode.ts';
import { REQUESTERS } from './consensus.ts';
import { PauseSession } from './pause-session.ts';
import { dialectOf } from './peer.ts';

const INTERVAL_MS = 500;
const ATTEMPTS = 20;

/**
 * Asks for the streams that Weir had stopped before a restart, which would otherwise never be heard of
 * again. One that is still unwanted is paused afresh.
 */
export function wakeSleepers(room: ModeContext, session: RtpSession): void {
  for (const [ssrc, sleeper] of session.continuity.sleepers) wake(room, session, ssrc, sleeper);
}

function wake(room: ModeContext, session: RtpSession, ssrc: Ssrc, sleeper: Sleeper): void {
  const { continuity, leg } = session;
  const { mid, rid, payloadType, serial } = sleeper;
  if (payloadType === undefined) {
    room.emit(leg, { type: 'encoding.changed', mid, rid, active: true });
    continuity.setSleeper(ssrc, undefined);
    return;
  }
  const peer = new PauseSession(session);
  const format = session.sections.find((section) => section.mid === mid)?.formats[payloadType];
  const dialect = format && dialectOf(peer, format);
  const requester = dialect && new REQUESTERS[dialect](peer, { ssrc, format }, serial);
  let attempts = 0;
  const timer = room.timeline.timer(() => {
    if (session.closed || continuity.sleepers.get(ssrc) !== sleeper) return;
    if (requester?.canResume && !session.members.get(ssrc)?.stream && attempts++ < ATTEMPTS) {
      requester.ask('resume');
      timer.after(INTERVAL_MS);
    } else continuity.setSleeper(ssrc, undefined);
  });
  timer.after(0);
}
