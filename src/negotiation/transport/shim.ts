import { invalid } from '../sdp/lines.ts';
import type { Group, Shim } from '../sdp/model.ts';

type Ids = NonNullable<Shim['ids']>;

/**
 * Agrees the session IDs of the m-lines on one transport (draft-westerlund-avtcore-transport-multiplexing
 * §6.2). Weir renumbers for each leg, so it takes any consistent set and its own policy is tentative.
 * Unless every line has an ID, the transport falls back to one RTP session.
 */
export function agreeShim(group: Group, isAnswer: boolean): void {
  if (!group.every(({ remote, before }) => remote.shim && (!isAnswer || before?.shim))) return;
  const proposed = group.flatMap(({ remote }) => remote.shim?.ids ?? []);
  if (proposed.length < group.length) return;
  let agreed: (Ids | undefined)[] = proposed;
  if (overlap(proposed)) {
    if (isAnswer) throw invalid(group[0].remote.line, 'two RTP sessions of its group share a session ID');
    agreed = group.some(({ remote }) => remote.shim?.fixed) ? [] : renumber(proposed);
  }
  for (const [at, { local }] of group.entries()) local.shim = { ids: agreed[at], fixed: false };
}

function same(a: Ids, b: Ids): boolean {
  return a.rtp === b.rtp && a.rtcp === b.rtcp;
}

/** Whether two sessions share an ID. Lines whose RTP and RTCP IDs are both equal are one session. */
function overlap(all: Ids[]): boolean {
  const uses = ({ rtp, rtcp }: Ids, id: number) => rtp === id || rtcp === id;
  return all.some((a) => all.some((b) => !same(a, b) && (uses(a, b.rtp) || uses(a, b.rtcp))));
}

/** Numbers the sessions from 0. Returns an empty list if they need more than 256 IDs. */
function renumber(all: Ids[]): Ids[] {
  let next = 0;
  const renumbered: Ids[] = [];
  for (const ids of all) {
    const earlier = renumbered[all.findIndex((other) => same(other, ids))];
    renumbered.push(earlier ?? { rtp: next, rtcp: ids.rtp === ids.rtcp ? next : next + 1 });
    if (!earlier) next += ids.rtp === ids.rtcp ? 1 : 2;
  }
  return next > 256 ? [] : renumbered;
}
