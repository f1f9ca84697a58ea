import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../../base/refusal.ts';
import type { TrunkDescription } from '../../../room/cascade/description.ts';
import { ignoreGone, type RelayWorker, type RoomRecord, type Secondary } from '../records.ts';

/** A key and salt for AEAD_AES_128_GCM (RFC 7714 §12). */
const KEY_BYTES = 28;
const POLL_MS = 10;
const MAX_POLLS = 200;
const DATA_POLL_MS = 100;
/** Longer than a reader of 128 kbit/s needs for all that a sender can leave behind, in ms. */
const MAX_DATA_WAIT = 120_000;

/**
 * Connects a secondary relay to its room's primary by a trunk with fresh keys, which replaces any earlier
 * trunk. `address` is the primary's. Resolves once each end has heard the other, or rejects with a `Refusal`.
 */
export async function connectTrunk(room: RoomRecord, address: string, secondary: Secondary): Promise<void> {
  const { id, worker } = room;
  const { relay } = secondary.place;
  const down = randomBytes(KEY_BYTES).toString('base64');
  const up = randomBytes(KEY_BYTES).toString('base64');
  const near: TrunkDescription = { relay, end: 'primary', localKey: down, remoteKey: up };
  const remote = { address, port: await worker.call('putTrunk', id, near) };
  const far: TrunkDescription = { relay, end: 'secondary', localKey: up, remoteKey: down, remote };
  const port = await secondary.worker.call('putTrunk', id, far);
  await worker.call('putTrunk', id, { ...near, remote: { address: secondary.trunkAddress, port } });
  for (let poll = 0; poll < MAX_POLLS; poll++) {
    if (await isTrunkUp(room, secondary)) return;
    await sleep(POLL_MS);
  }
  throw new Refusal('exhausted', `No UDP passes between ${address} and ${secondary.trunkAddress}.`);
}

/** Resolves once every data channel message on a relay has reached the others. */
export async function waitForData(room: RoomRecord, worker: RelayWorker): Promise<void> {
  const deadline = performance.now() + MAX_DATA_WAIT;
  while (performance.now() < deadline && (await worker.call('hasDataUnderWay', room.id).catch(ignoreGone)))
    await sleep(DATA_POLL_MS, undefined, { ref: false });
}

/** Leaves out the trunks of a worker that is down, as those are reconnected when it is replaced. */
export async function findSilentTrunks(room: RoomRecord): Promise<Secondary[]> {
  const secondaries = [...room.secondaries.values()].filter(({ worker }) => !worker.busy);
  const states = await Promise.all(secondaries.map((each) => isTrunkUp(room, each).catch(ignoreGone)));
  return secondaries.filter((_, index) => states[index] === false);
}

async function isTrunkUp(room: RoomRecord, { worker, place }: Secondary): Promise<boolean> {
  const ends = [room.worker, worker].map((end) => end.call('isTrunkUp', room.id, place.relay));
  return (await Promise.all(ends)).every(Boolean);
}
