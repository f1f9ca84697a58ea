import { Refusal } from '../../base/refusal.ts';
import type { IceDescription } from '../../transport/description.ts';
import type { JoinAuthorizer } from '../joining/authorizer.ts';
import { legIdOf, newSecret } from '../joining/leg-secrets.ts';
import { withinGrant } from '../joining/offer-check.ts';
import type { Permission } from '../joining/protocol.ts';
import type { Grant } from '../joining/tokens.ts';
import type { OfferCheck } from '../service/legs.ts';
import type { Service } from '../service/service.ts';
import { checkOneWay, type OneWay, readFragment, withCredentials, writeFragment } from './sdp.ts';

export interface Protocol {
  name: 'whip' | 'whep';
  permission: Permission;
  /** The direction of media, as the client sees it. */
  direction: OneWay;
}

/** A refusal for which HTTP has a status of its own. */
export class HttpRefusal extends Error {
  constructor(
    readonly statusCode: number,
    message: string,
  ) {
    super(message);
  }
}

/** The sessions of WHIP or of WHEP. A session's URL ends in its leg's secret. */
export class WhipSessions {
  constructor(
    private readonly protocol: Protocol,
    private readonly service: Service,
    private readonly authorizer: JoinAuthorizer,
  ) {}

  async create(
    grant: Grant,
    token: string | undefined,
    sdp: string,
  ): Promise<{ id: string; secret: string; answer: string; etag: string }> {
    const secret = newSecret(token);
    const id = this.legId(secret);
    const request = { id, sdp, name: grant.name, sub: grant.sub, oneWay: this.protocol.direction };
    const leg = await this.service.legs.create(grant.room, request, this.offerCheck(grant));
    const etag = this.etag(grant.room, secret);
    this.service.rooms.record(grant.room).offers.set(id, sdp);
    return { id, secret, answer: leg.sdp, etag };
  }

  /** Returns the ETag, which changes at each ICE restart. Throws if there is no such WHIP session. */
  etag(room: string, secret: string): string {
    return `"${this.ice(room, secret).local.ufrag}"`;
  }

  /** Resolves with Weir's own fragment after an ICE restart, and with nothing after trickled candidates. */
  async patch(grant: Grant, secret: string, fragment: string): Promise<string | undefined> {
    const { remote } = this.ice(grant.room, secret);
    const { ufrag = remote?.ufrag, password = remote?.password } = readFragment(fragment);
    if (ufrag === remote?.ufrag && password === remote?.password) return undefined;
    if (!ufrag || !password || ufrag === remote?.ufrag || password === remote?.password) {
      throw new Refusal('invalid', 'An ICE restart must change both a=ice-ufrag and a=ice-pwd.');
    }
    const id = this.legId(secret);
    // The fragment has only new credentials, so the rest is taken from the first offer.
    const offer = this.service.rooms.record(grant.room).offers.get(id);
    if (!offer) throw new HttpRefusal(422, 'This session can no longer restart ICE. Start a new one.');
    const change = { sdp: withCredentials(offer, { ufrag, password }), oneWay: this.protocol.direction };
    return writeFragment(
      (await this.service.legs.update(grant.room, id, change, this.offerCheck(grant))).sdp,
    );
  }

  async delete(room: string, secret: string): Promise<void> {
    this.ice(room, secret);
    await this.service.legs.delete(room, this.legId(secret));
  }

  private ice(room: string, secret: string): IceDescription {
    const leg = this.service.rooms.record(room).legs.get(this.legId(secret));
    const ice = leg?.negotiation.leg.links[0]?.ice;
    if (!ice) throw new Refusal('not-found', 'There is no such session.');
    return ice;
  }

  private legId(secret: string): string {
    return legIdOf(this.protocol.name, secret);
  }

  private offerCheck(grant: Grant): OfferCheck {
    return (negotiation) => {
      withinGrant(this.authorizer, grant)(negotiation);
      checkOneWay(negotiation, this.protocol.direction);
    };
  }
}
