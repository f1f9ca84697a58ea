import { Refusal } from '../../../base/refusal.ts';
import type { Dictionary } from '../protocol/message.ts';
import type { Request } from '../protocol/options.ts';
import { takeAnswer } from './answer.ts';
import type { Call } from './call.ts';
import { counterpartsOf, type Party, withBranch, withTag } from './party.ts';
import { query } from './query.ts';

/** Ends a call, or one branch or dialog of a forked call, at once or after the delete delay. */
export async function deleteCall(call: Call): Promise<Dictionary> {
  const { request, settings } = call;
  try {
    const parties = call.existing();
    const report = request.fast ? {} : await query(call);
    if (await withdrawAnswer(call, parties)) return report;
    const ending = chooseParties(parties, request);
    const delay = request.deleteDelay ?? settings.ngDeleteDelay;
    if (delay === 0) await removeParties(call, ending);
    else for (const party of ending) await call.amend(party, { deleteAt: Date.now() + 1000 * delay });
    return report;
  } catch (error) {
    // A proxy deletes at both a CANCEL and the failure that follows it, so finding nothing is usual.
    if (request.fatal || !(error instanceof Refusal) || error.kind !== 'not-found') throw error;
    request.warnings.add(error.message);
    return {};
  }
}

/** Ends the parties whose delete delay has passed. */
export async function deleteOverdue(call: Call): Promise<void> {
  const overdue = call.parties.filter(({ signalling: { deleteAt } }) => deleteAt && deleteAt <= Date.now());
  if (overdue.length > 0) await removeParties(call, overdue);
}

/**
 * If several phones have answered on one leg and the request names one of them, forgets only its answer. If
 * that answer was in force, the one before it takes its place. Returns whether the request was of this kind.
 */
async function withdrawAnswer(call: Call, parties: Party[]): Promise<boolean> {
  const { fromTag, toTag, isSipRequest } = call.request;
  for (const party of parties) {
    const { answers = [], tag } = party.signalling;
    const others = answers.filter((answer) => answer.tag !== fromTag && answer.tag !== toTag);
    if (others.length === answers.length || others.length === 0) continue;
    if (others.some((answer) => answer.tag === tag)) await call.amend(party, { answers: others });
    // A BYE to or from the phone that is in the call ends the call.
    else if (isSipRequest || tag === fromTag) return false;
    else await takeAnswer(call, party, others);
    return true;
  }
  return false;
}

/** Finds the parties that a request ends. A party that is left with no counterpart ends too. */
function chooseParties(parties: Party[], { fromTag, toTag, viaBranch }: Request): Party[] {
  const branch = withBranch(parties, viaBranch);
  if (!branch && fromTag === undefined && toTag === undefined) return parties;
  const from = withTag(parties, fromTag);
  const counterparts = from ? counterpartsOf(parties, from) : [];

  if (from && !branch && toTag === undefined) {
    // A branch that lost hangs up alone. Otherwise the call ends with every branch.
    const caller = counterparts.find(({ id }) => id === from.signalling.peer);
    if ((caller?.signalling.peer ?? from.id) !== from.id) return [from];
    return [
      ...new Set([from, ...counterparts.flatMap((party) => [party, ...counterpartsOf(parties, party)])]),
    ];
  }
  // A callee that refuses the call has a tag that Weir was never told.
  const [only] = counterparts.filter(({ signalling }) => !(viaBranch && signalling.viaBranch));
  const unnamed = branch ?? (counterparts.length === 1 ? only : undefined);
  const to = withTag(parties, toTag) ?? (toTag && unnamed?.signalling.tag ? undefined : unnamed);
  if (!to) throw new Refusal('not-found', 'The call has no party with that tag or Via branch.');
  const dialog = from && counterparts.includes(to) ? [from, to] : [to, ...counterpartsOf(parties, to)];
  return dialog.filter((party) => counterpartsOf(parties, party).every((other) => dialog.includes(other)));
}

async function removeParties(call: Call, ending: Party[]): Promise<void> {
  const { rooms, legs } = call.service;
  if (ending.length === call.parties.length) return rooms.delete(call.roomId);
  for (const { id } of ending) await legs.delete(call.roomId, id);
  for (const party of call.parties) {
    if (!ending.some(({ id }) => id === party.signalling.peer)) continue;
    // The caller lost the branch that it was hearing. If another has answered, that answer is in force again.
    const branches = counterpartsOf(call.parties, party);
    const answered = branches.findLast(
      ({ signalling }) => signalling.answers && signalling.offer?.leg === party.id,
    );
    if (answered) await takeAnswer(call, answered, answered.signalling.answers ?? []);
    else await call.amend(party, { peer: undefined }, { subscribe: branches.map(({ id }) => id) });
  }
}
