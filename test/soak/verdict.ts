import assert from 'node:assert/strict';
import { NOTHING } from '../support/leftovers.ts';

/** In bytes. Compiled code and the simulator's own tables go on growing a little; resident memory comes in pages. */
const SLACK = { heap: 3e6, rss: 30e6 };

/** Throws unless a soak did its work and came back to its baseline. */
export function checkSoak({
  before,
  after,
  pauses,
  received,
  errors = 0,
  deafVisits = 0,
  leftovers = NOTHING,
}) {
  assert.ok(pauses > 0 && received > 0, 'Nothing happened');
  for (const [name, value] of Object.entries(after)) {
    if (name in SLACK)
      assert.ok(value - before[name] <= SLACK[name], `${name} grew by ${value - before[name]}`);
    else assert.deepEqual({ [name]: value }, { [name]: before[name] });
  }
  assert.deepEqual(after.raisedGauges ?? [], []);
  assert.deepEqual({ errors, deafVisits, leftovers }, { errors: 0, deafVisits: 0, leftovers: NOTHING });
}
