import type { Member, ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { Ssrc } from '../../../wire/numbers.ts';
import type { BitrateLimit, Feedback, PauseResume } from '../../../wire/rtcp/packets.ts';
import type { PauseGate } from '../../pause/gate.ts';
import { type Limit, readPauseMessages } from '../../pause/messages.ts';
import type { FanOut } from '../fan-out.ts';
import { DROP } from '../metrics.ts';
import type { SsrcMap } from '../ssrc-map.ts';
import { type TranslatedStream, translatedOf } from '../translated-stream.ts';

/** Sends a TMMBR to a stream's sender. `message` is given the SSRC by which that sender knows the owner. */
type Deliver = (owner: Member, translated: TranslatedStream, message: (ssrc: Ssrc) => Feedback) => void;

/** Handles pause requests, which end at Weir, and forwards what a TMMBR or TMMBN says about bitrate. */
export class LimitRelay {
  constructor(
    private readonly fanOuts: ReadonlyMap<ReceiveStream, FanOut>,
    private readonly deliver: Deliver,
  ) {}

  relay(from: SsrcMap, packet: PauseResume | BitrateLimit): void {
    const { pauseSession, session } = from;
    for (const message of readPauseMessages(packet, pauseSession)) {
      const stream = session.members.get(message.target)?.stream;
      const fanOut = stream && this.fanOuts.get(stream);
      const receiver = pauseSession.gateOf(message.target) ?? fanOut?.pause.consensus;
      if (!receiver && !pauseSession.absentRoutes.receive(message))
        session.drops.count(DROP['feedback-unknown-ssrc']);
      if (!receiver || receiver.receive(message)) continue;
      const translated = translatedOf(from.lookUp(message.target));
      if (message.type === 'tmmbr' && translated) {
        const { bitrate, overhead } = message;
        this.pass(translated, { ssrc: message.from, bitrate, overhead });
      } else if (message.type === 'tmmbn' && fanOut) {
        this.relayNotification(from, fanOut, message.limits);
      }
    }
  }

  /** Passes on the limits that a session's routes have taken over from before a hold or a restart. */
  passInherited(from: SsrcMap): void {
    for (const { ssrc, gate } of from.pauseSession.routes) {
      const translated = gate.passedLimits.isInherited && gate.open && translatedOf(from.lookUp(ssrc));
      if (translated) this.passMissing(translated, gate, []);
    }
  }

  private pass(translated: TranslatedStream, { ssrc: owner, ...limit }: Limit): void {
    const { stream, alias } = translated;
    const member = alias.ssrcMap.session.members.get(owner);
    if (!member || !stream.format.feedback.includes('ccm tmmbr')) return;
    const entries = [{ ssrc: stream.ssrc, ...limit }];
    this.deliver(member, translated, (ssrc) => ({ type: 'tmmbr', ssrc, entries }));
  }

  /** Returns whether any limit was missing from `listed`. The sender will then send another TMMBN. */
  private passMissing(translated: TranslatedStream, gate: PauseGate, listed: readonly Limit[]): boolean {
    const missing = gate.passedLimits.takeMissing(listed, gate.peer.timeline.now);
    for (const limit of missing) this.pass(translated, limit);
    return missing.length > 0;
  }

  private relayNotification(from: SsrcMap, fanOut: FanOut, limits: Limit[]): void {
    for (const { translated, format, gate } of fanOut.routes) {
      // A limit above zero would tell a paused leg that its route has resumed.
      if (!gate.open || !format.feedback.includes('ccm tmmbr')) continue;
      if (this.passMissing(translated, gate, limits)) continue;
      const entries = limits.flatMap((limit) => {
        const owner = from.lookUp(limit.ssrc)?.member ?? from.session.members.get(limit.ssrc);
        // An unknown owner is a receiver on another relay. Weir's own limit only ever ends a pause.
        const unknown = limit.ssrc === from.session.ssrc ? undefined : notOwnedBy(translated, limit.ssrc);
        const ssrc = owner ? translated.alias.ssrcMap.ssrcOf(owner) : unknown;
        return ssrc === undefined ? [] : [{ ...limit, ssrc }];
      });
      gate.confirmLimits(entries.filter(({ ssrc }) => translated.section.session.hasMember(ssrc)));
      translated.alias.sendFeedback([{ type: 'tmmbn', ssrc: translated.alias.ssrc, entries }]);
    }
  }
}

/** Returns `ssrc`, or the next number that the stream's receiver would not take for one of its own. */
function notOwnedBy({ section }: TranslatedStream, ssrc: Ssrc): Ssrc {
  let other = ssrc;
  while (section.session.hasMember(other)) other = (other + 1) >>> 0;
  return other;
}
