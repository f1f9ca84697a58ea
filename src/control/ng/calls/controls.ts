import { Refusal } from '../../../base/refusal.ts';
import { required } from '../protocol/request.ts';
import type { Call } from './call.ts';
import { type Party, withTag } from './party.ts';

/** The protocol's defaults for `play DTMF`, and its limits on the duration and the pause, in ms. */
const DTMF = { duration: 250, pause: 100, volume: 8 };
const SHORTEST_DTMF = 100;
const LONGEST_DTMF = 5000;

/**
 * Stops or restarts the media that one party sends, or that all do if the request names none. A block of one
 * party and a block of the call are lifted separately, unless the request has the flag `all`.
 */
export async function setBlocked(call: Call, isBlocked: boolean): Promise<undefined> {
  const { all } = call.request;
  const named = all ? undefined : namedParty(call);
  const change = named
    ? { party: isBlocked }
    : { call: isBlocked, ...(all && !isBlocked && { party: false }) };
  for (const party of named ? [named] : call.existing()) {
    await call.amend(party, { blocked: { ...party.signalling.blocked, ...change } });
  }
}

/** Plays one digit as if the named party, or with `all` each party, had pressed it. */
export async function playDtmf(call: Call): Promise<undefined> {
  const { request, roomId } = call;
  const digit = required(request.digit, 'code');
  const senders = request.all
    ? call.existing()
    : [required(namedParty(call), 'from-tag, label, address or all')];
  const limited = (ms: number): number => Math.min(Math.max(ms, SHORTEST_DTMF), LONGEST_DTMF);
  const style = { volume: request.volume ?? DTMF.volume, pause: limited(request.pause ?? DTMF.pause) };
  const duration = limited(request.duration ?? DTMF.duration);
  const room = call.service.rooms.record(roomId);
  const listeners = call.parties.filter(({ options }) =>
    senders.some(({ id }) => options.subscribe?.includes(id)),
  );
  if (listeners.length === 0) throw new Refusal('conflict', 'Nobody is listening to that party yet.');
  for (const leg of listeners)
    await room.workerOf(leg).call('sendDtmf', roomId, leg.id, digit, duration, style);
}

/** Starts or stops the recording of the whole call. Doing either twice is no error. */
export async function setRecording(call: Call, isOn: boolean): Promise<undefined> {
  call.existing();
  const { recordings } = call.service;
  const running = recordings.activeIn(call.roomId);
  if (!isOn) await Promise.all(running.map((id) => recordings.stop(id)));
  else if (running.length === 0) await recordings.start({ room: call.roomId });
}

/**
 * Carries out the `record call` of an offer or answer. The SDP has taken effect, so a failure is a warning.
 */
export async function followRecordCall(call: Call): Promise<void> {
  const { record, warnings } = call.request;
  if (record === undefined) return;
  await setRecording(call, record).catch((error: unknown) => {
    if (!(error instanceof Refusal)) throw error;
    warnings.add(`The call is ${record ? 'not' : 'still'} being recorded. ${error.message}`);
  });
}

/** Finds the party that a request names by its label, its address or its From tag, if it names one. */
function namedParty(call: Call): Party | undefined {
  const parties = call.existing();
  const { options, address, fromTag } = call.request;
  if ((options.label ?? address ?? fromTag) === undefined) return undefined;
  const isNamed = ({ signalling, negotiation }: Party): boolean =>
    options.label === undefined
      ? negotiation.leg.links.some(({ remote }) => remote?.address === address)
      : signalling.label === options.label;
  const party = (options.label ?? address) === undefined ? withTag(parties, fromTag) : parties.find(isNamed);
  if (!party) throw new Refusal('not-found', 'The call has no party with that label, address or tag.');
  return party;
}
