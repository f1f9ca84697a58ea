import type { DtmfStyle } from '../audio/dtmf.ts';
import { FRAME } from '../audio/pcm.ts';
import type { CheckpointState } from '../base/checkpoint.ts';
import { Refusal } from '../base/refusal.ts';
import type { CutoverPlan } from '../leg/data/cutover.ts';
import type { LegDescription } from '../leg/description.ts';
import type { CaptureChunk, CaptureOptions } from '../transport/capture/capture.ts';
import { Captures } from '../transport/capture/captures.ts';
import type { LocalPorts } from '../transport/description.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { TrunkDescription } from './cascade/description.ts';
import type { HostContext } from './context.ts';
import type { RoomDescription } from './description.ts';
import { legStats } from './leg-stats.ts';
import { carryPauses, pausedSources } from './moved-sources.ts';
import { type Load, Overload } from './overload.ts';
import type { Batch } from './recording/batch.ts';
import { WorkerRecordings } from './recording/recordings.ts';
import { Room } from './room.ts';
import { closeMovedLeg, StandbyLegs } from './standby-legs.ts';
import type { LegStats } from './stats.ts';

/**
 * The rooms of one worker. Arguments and results are plain values, so that they can cross threads. A method
 * that cannot comply throws a `Refusal`.
 */
export class RoomHost {
  private readonly rooms = new Map<string, Room>();
  /** By room, for the rooms that legs have been moved to. */
  private readonly standby = new Map<string, StandbyLegs>();
  private readonly captures: Captures;
  private readonly recordings = new WorkerRecordings();
  private readonly overload: Overload;

  constructor(private readonly context: HostContext) {
    this.captures = new Captures(context.timeline);
    this.overload = new Overload(context.meter, this.rooms);
  }

  /** Opens the room, or updates its options. */
  putRoom(description: RoomDescription): void {
    const room = this.rooms.get(description.id);
    if (room) room.update(description);
    else this.rooms.set(description.id, new Room(this.context, description));
    this.reviewMaxDelay();
  }

  closeRoom(room: string): void {
    this.standby.get(room)?.closeAll();
    this.standby.delete(room);
    this.rooms.get(room)?.close();
    this.rooms.delete(room);
    this.reviewMaxDelay();
  }

  /**
   * Opens or updates the leg. If that fails, nothing has changed. Returns the leg's ports by transport id.
   */
  putLeg(room: string, description: LegDescription): Record<string, LocalPorts> {
    const { ports } = this.room(room).putLeg(description);
    this.reviewMaxDelay();
    return ports;
  }

  closeLeg(room: string, leg: string): void {
    this.rooms.get(room)?.closeLeg(leg);
    this.reviewMaxDelay();
  }

  /**
   * Opens the transports of a leg that is to move here from another relay. Returns its ports by transport id.
   */
  putStandbyLeg(room: string, description: LegDescription): Record<string, LocalPorts> {
    return this.standbyIn(room).open(description).ports;
  }

  closeStandbyLeg(room: string, leg: string): void {
    this.standby.get(room)?.close(leg);
  }

  /** Cuts a standby leg's data channels in. Poll it, and `departChannels`, until it returns true. */
  arriveChannels(room: string, leg: string, plan: CutoverPlan): boolean {
    const { data } = this.standbyIn(room).get(leg);
    return data.cutover.arrive(plan, data.openChannels);
  }

  /** Cuts a moving leg's data channels out. Once that is done, returns how many messages each was sent. */
  departChannels(room: string, leg: string, plan: CutoverPlan): number[] | undefined {
    const { data } = this.room(room).leg(leg);
    return data.cutover.depart(plan, data.openChannels);
  }

  /** Undoes `departChannels`, with no message lost. */
  keepChannels(room: string, leg: string): void {
    this.room(room).leg(leg).data.cutover.close();
  }

  /** Names the sources whose routes to the leg the API has paused, in a way that outlasts a move. */
  pausedSources(room: string, leg: string): string[] {
    return pausedSources(this.room(room), this.room(room).leg(leg));
  }

  /** Makes the leg's next route from each of those sources start paused. */
  carryPauses(room: string, leg: string, sources: readonly string[]): void {
    carryPauses(this.room(room).leg(leg), sources);
  }

  /** Makes a standby leg part of the room. Its old relay must have closed the leg by `closeMovedLeg`. */
  activateLeg(room: string, description: LegDescription, pausedSources: readonly string[] = []): void {
    this.standbyIn(room).activate(description, pausedSources);
    this.reviewMaxDelay();
  }

  closeMovedLeg(room: string, leg: string): CheckpointState | undefined {
    const last = closeMovedLeg(this.room(room), leg);
    this.reviewMaxDelay();
    return last;
  }

  /** Opens or updates this end of a trunk between two of the room's relays. Returns its port. */
  putTrunk(room: string, description: TrunkDescription): number {
    const port = this.room(room).cascade.putTrunk(description);
    this.reviewMaxDelay();
    return port;
  }

  /** Whether the other end of the trunk has been heard recently. */
  isTrunkUp(room: string, relay: number): boolean {
    return this.room(room).cascade.isTrunkUp(relay);
  }

  /** Whether a data channel message waits on this relay, or has yet to reach one beyond. */
  hasDataUnderWay(room: string): boolean {
    return this.room(room).channelListener.hasDataUnderWay;
  }

  /** `successors` are the relays that were reached through this trunk, and are about to get their own. */
  closeTrunk(room: string, relay: number, successors?: readonly number[]): void {
    this.rooms.get(room)?.cascade.closeTrunk(relay, successors);
    this.reviewMaxDelay();
  }

  /** Whether one of the legs here has this ICE ufrag. */
  hasUfrag(ufrag: string): boolean {
    return this.context.transport.hasUfrag(ufrag);
  }

  legStats(room: string, leg: string): LegStats {
    return legStats(this.room(room).leg(leg), this.room(room).mode);
  }

  /**
   * Pauses or resumes the route that the leg knows by `ssrc`, as if the leg had asked. Returns whether it was
   * paused before.
   */
  setRoutePaused(room: string, leg: string, ssrc: Ssrc, paused: boolean): boolean {
    const gate = this.room(room).mode.gateOf(this.room(room).leg(leg), ssrc);
    if (!gate) throw new Refusal('not-found', `leg "${leg}" has no route with SSRC ${ssrc}`);
    const wasPaused = gate.state === 'paused';
    gate.request(paused);
    return wasPaused;
  }

  /** Queues digits for the leg, each to last `duration` ms. */
  sendDtmf(room: string, leg: string, digits: string, duration: number, style?: DtmfStyle): void {
    const { mode } = this.room(room);
    const to = this.room(room).leg(leg);
    if (!mode.sendDtmf) throw new Refusal('conflict', `room "${room}" is an SFU, and so cannot send DTMF`);
    mode.sendDtmf(to, digits, duration, style);
  }

  startCapture(room: string, leg: string, id: string, options: CaptureOptions): void {
    this.captures.start(id, this.room(room).leg(leg).transports.tap, options);
  }

  readCapture(id: string): CaptureChunk {
    return this.captures.read(id);
  }

  discardCapture(id: string): void {
    this.captures.discard(id);
  }

  /** Starts to gather the packets of `legs`, or of all the room's legs. */
  startRecording(room: string, id: string, legs: readonly string[] | undefined): void {
    this.recordings.start(id, this.room(room).recorder, legs);
  }

  /**
   * Returns what was gathered since the last call, and asks for a key frame of each stream in `keyFrames`.
   */
  readRecording(id: string, keyFrames: readonly number[], stop: boolean): Batch {
    return this.recordings.read(id, keyFrames, stop);
  }

  /**
   * Takes the worker's load once a second, and sheds or restores video. Returns whether the worker is
   * overloaded.
   */
  noteLoad(load: Load): boolean {
    this.overload.note(load);
    return this.overload.overloaded;
  }

  /** Closes every room, with a BYE to each leg. */
  close(): void {
    for (const room of this.rooms.keys()) this.closeRoom(room);
  }

  /**
   * Audio that is only mixed waits in a jitter buffer anyway, so a worker with nothing else reads once a
   * frame.
   */
  private reviewMaxDelay(): void {
    const rooms = [...this.rooms.values()].filter(({ legs }) => legs.size > 0);
    const onlyMixes = rooms.length > 0 && rooms.every((room) => room.onlyMixes);
    this.context.setMaxDelay?.(onlyMixes ? FRAME : 0);
  }

  private standbyIn(room: string): StandbyLegs {
    const standby = this.standby.get(room) ?? new StandbyLegs(this.room(room));
    this.standby.set(room, standby);
    return standby;
  }

  private room(id: string): Room {
    const room = this.rooms.get(id);
    if (!room) throw new Refusal('not-found', `there is no room "${id}"`);
    return room;
  }
}
