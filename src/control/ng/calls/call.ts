import { Refusal } from '../../../base/refusal.ts';
import type { LegOptions } from '../../../leg/options.ts';
import { isLive, type RemoteDescription } from '../../../negotiation/sdp/model.ts';
import type { Service } from '../../service/service.ts';
import type { Settings } from '../../settings.ts';
import type { Request } from '../protocol/options.ts';
import { quote } from '../protocol/request.ts';
import { optionsOf, type Party, type PartyState, partiesOf } from './party.ts';

/** One request, and the call that it is about. Only one request at a time is carried out on a call. */
export class Call {
  constructor(
    readonly service: Service,
    readonly settings: Settings,
    readonly request: Request,
    readonly callId: string,
    readonly roomId: string,
  ) {}

  /** The parties as they are now. There are none if the call does not exist. */
  get parties(): Party[] {
    return partiesOf(this.service.rooms.find(this.roomId));
  }

  /** Returns the parties, or throws if the call does not exist. */
  existing(): Party[] {
    const { parties } = this;
    // The first words are those of rtpengine, which scripts look for.
    if (parties.length === 0) throw new Refusal('not-found', `Unknown call-id ${quote(this.callId)}.`);
    return parties;
  }

  party(id: string): Party {
    return this.service.rooms.record(this.roomId).leg(id) as Party;
  }

  /** Changes a party's state and its leg's options, without negotiating. */
  async amend(party: Party, change: Partial<PartyState>, options?: LegOptions): Promise<void> {
    const state = { ...party.signalling, ...change };
    await this.service.legs.apply(this.roomId, party.id, {
      ...optionsOf(state),
      ...options,
      annotate: () => state,
    });
  }

  /** In seconds: how long a leg that is expected to send may be silent. */
  get mediaTimeout(): number {
    const { ngTimeout, idleTimeout } = this.settings;
    return Math.min(ngTimeout || idleTimeout, idleTimeout || ngTimeout);
  }

  /** In seconds. A call on hold, where no m-line carries media both ways, may rightly be silent for long. */
  idleTimeoutFor({ lines }: RemoteDescription): number {
    const isHeld = !lines.some((line) => isLive(line) && line.direction === 'sendrecv');
    return isHeld ? this.settings.idleTimeout : this.mediaTimeout;
  }
}
