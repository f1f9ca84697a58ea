import { Refusal } from '../../../base/refusal.ts';
import type { Dictionary } from '../protocol/message.ts';
import { quote, required } from '../protocol/request.ts';
import { readPartySdp } from '../sdp/party-sdp.ts';
import type { Call } from './call.ts';
import { legRequest } from './leg-request.ts';
import { chooseInterfaces } from './networks.ts';
import { idOfCall, isParty, optionsOf, type PartyState } from './party.ts';

/**
 * Carries out a command that has Weir's own key `room`. The call is then one leg of a `mixer` room, and has
 * no second party: the reply to an `offer` holds Weir's *answer*, which the proxy sends back in its 200 OK.
 */
export async function dialIn(call: Call): Promise<Dictionary> {
  const { request, service, roomId, callId } = call;
  const room = service.rooms.find(roomId);
  const id = idOfCall(callId);
  const leg = room?.legs.get(id);
  if (request.command === 'delete') {
    if (isParty(leg)) await service.legs.delete(roomId, id);
    else if (request.fatal) throw new Refusal('not-found', `Unknown call-id ${quote(callId)}.`);
    else request.warnings.add(`Unknown call-id ${quote(callId)}.`);
    return {};
  }
  if (request.command !== 'offer') throw new Refusal('invalid', 'Only offer and delete take the key room.');
  if (room?.description.mode !== 'mixer')
    throw new Refusal('not-found', `There is no mixer room ${quote(roomId)}.`);

  const { options, fromTag } = request;
  const source = readPartySdp(required(request.sdp, 'sdp'), options);
  const label = options.label ?? (isParty(leg) ? leg.signalling.label : undefined);
  const state: PartyState = { callId, tag: fromTag, label, signalledAt: Date.now() };
  const fields = {
    ...legRequest(source, source.description, options, leg),
    ...optionsOf(state),
    idleTimeout: call.idleTimeoutFor(source.description),
    annotate: () => state,
  };
  const { sdp } = await (leg
    ? service.legs.update(roomId, id, fields)
    : service.legs.create(roomId, { ...fields, id, interface: chooseInterfaces(call)[0] }));
  return { sdp };
}
