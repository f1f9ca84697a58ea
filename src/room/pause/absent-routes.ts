import { TokenBucket } from '../../base/token-bucket.ts';
import type { SentHistory } from '../../leg/continuity/sent-history.ts';
import type { Format } from '../../leg/description.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import { MAX_REQUESTS_PER_SECOND, PauseGate } from './gate.ts';
import { PAUSE_DROPS, type PauseMessage } from './messages.ts';
import { dialectOf, type PausePeer } from './peer.ts';

/**
 * Takes a session's requests about SSRCs whose routes a hold, an unsubscription, a timeout or a restart has
 * closed. The endpoint has had no BYE, and may not know that anything has changed. Each request is answered
 * by a gate of its own, which leaves the result in the SSRC's history for the next route.
 */
export class AbsentRoutes {
  private readonly requests: TokenBucket;

  constructor(
    private readonly peer: PausePeer,
    private readonly session: RtpSession,
  ) {
    this.requests = new TokenBucket(peer.timeline, MAX_REQUESTS_PER_SECOND, MAX_REQUESTS_PER_SECOND);
  }

  /** Returns false if the message is not about such an SSRC. */
  receive(message: PauseMessage): boolean {
    const history = this.session.continuity.sentSsrcs.get(message.target);
    const format = history && this.formatFor(history, message);
    if (!format) return false;
    if (!this.requests.spend(1)) {
      this.peer.drops.count(PAUSE_DROPS['pause-rate-limit']);
      return true;
    }
    const route = { ssrc: message.target, format, lastSequence: history.lastSequence, onGateChange() {} };
    const gate = new PauseGate(this.peer, route, history);
    if (!this.session.forwardsRtcp) gate.terminateTmmbr(() => {});
    gate.takeAsAnnounced();
    gate.receive(message);
    gate.close();
    return true;
  }

  /** The route's own format has gone with it. One that is paused in the same dialect stands in. */
  private formatFor({ requests }: SentHistory, message: PauseMessage): Format | undefined {
    const formats = this.session.sections.flatMap(({ description }) => description.formats);
    const inDialect = (dialect: string | undefined): Format | undefined =>
      formats.find((format) => dialect && dialectOf(this.peer, format) === dialect);
    if (requests) return inDialect(requests.dialect);
    return inDialect(message.dialect) ?? inDialect(this.peer.pauseDialect);
  }
}
