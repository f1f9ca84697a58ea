import { gauge, type Meter } from '../base/meter.ts';
import type { Leg } from '../leg/leg.ts';
import type { ReceiveStream } from '../leg/receive/receive-stream.ts';
import type { Room } from './room.ts';

const OVERLOADED = gauge('weir_overloaded_workers', 'Workers that are past capacity, and refuse new legs.');
const SHED = gauge('weir_shed_legs', 'Legs whose video is not being forwarded, for lack of CPU.');

/**
 * A worker is busy above the first utilisation and calm below the second. The gap between them is the
 * hysteresis.
 */
const BUSY_UTILISATION = 0.95;
const CALM_UTILISATION = 0.8;
/**
 * How many busy samples in a row mean overload. Several are needed, because a host may be short of CPU for
 * only a moment.
 */
const STRAIN_TO_ENTER = 5;
const STRAIN_TO_SHED_MORE = 2;
const CALM_TO_RESTORE = { first: 5, longest: 80 };
/** One step sheds this share of the video being forwarded, or restores this share of the shed legs. */
const SHED_STEP = 1 / 3;
const RESTORE_STEP = 1 / 4;

/** One sample of a worker's load, over about a second. */
export interface Load {
  /** The share of the time that the worker was running. */
  utilisation: number;
  /** Whether media suffered: packets waited long or were lost unread, or audio frames came late. */
  behind: boolean;
}

/**
 * Stops forwarding video while the worker is overloaded, beginning with the sender that costs most, and
 * restores it when the load falls.
 */
export class Overload {
  overloaded = false;
  private strained = 0;
  private calm = 0;
  private calmNeeded = CALM_TO_RESTORE.first;
  private hasRestored = false;
  /** The legs whose video is shed, oldest first. */
  private shed: { room: Room; leg: Leg }[] = [];
  private packetsBefore = new WeakMap<ReceiveStream, number>();

  constructor(
    private readonly meter: Meter,
    private readonly rooms: ReadonlyMap<string, Room>,
  ) {}

  note({ utilisation, behind }: Load): void {
    this.strained = behind && utilisation >= BUSY_UTILISATION ? this.strained + 1 : 0;
    this.calm = !behind && utilisation <= CALM_UTILISATION ? this.calm + 1 : 0;
    this.shed = this.shed.filter(({ room, leg }) => room.legs.get(leg.id) === leg);
    const strainNeeded = this.overloaded ? STRAIN_TO_SHED_MORE : STRAIN_TO_ENTER;
    if (this.strained === strainNeeded - 1) this.startCounting();
    else if (this.strained === strainNeeded) this.shedSome();
    else if (this.overloaded && this.calm >= this.calmNeeded) this.restoreSome();
    else if (this.calm >= CALM_TO_RESTORE.longest) this.relax();
    this.meter.series(OVERLOADED).value = Number(this.overloaded);
    this.meter.series(SHED).value = this.shed.length;
  }

  private startCounting(): void {
    this.packetsBefore = new WeakMap(
      this.senders().flatMap(({ streams }) => streams.map((stream) => [stream, stream.packets] as const)),
    );
  }

  private shedSome(): void {
    // The last restoration overloaded the worker again, so the next one waits twice as long.
    if (this.hasRestored) this.calmNeeded = Math.min(2 * this.calmNeeded, CALM_TO_RESTORE.longest);
    this.hasRestored = false;
    this.overloaded = true;
    this.strained = 0;
    const senders = this.senders()
      .map(({ room, leg, streams }) => ({ room, leg, cost: sum(streams.map((one) => this.cost(room, one))) }))
      .sort((a, b) => b.cost - a.cost);
    let excess = SHED_STEP * sum(senders.map(({ cost }) => cost));
    for (const { room, leg, cost } of senders) {
      if (excess <= 0) break;
      excess -= cost;
      this.shed.push({ room, leg });
      setShed(room, leg, true);
    }
  }

  private restoreSome(): void {
    this.hasRestored = true;
    if (this.shed.length === 0) this.overloaded = false;
    const count = Math.ceil(RESTORE_STEP * this.shed.length);
    for (const { room, leg } of this.shed.splice(-count)) setShed(room, leg, false);
  }

  private relax(): void {
    this.calmNeeded = CALM_TO_RESTORE.first;
    this.hasRestored = false;
  }

  /** Returns how many copies of the stream's packets were sent since `startCounting`. */
  private cost(room: Room, stream: ReceiveStream): number {
    const copies =
      room.mode.streamUse(stream).receivers +
      (stream.tap?.receivers ?? 0) +
      (stream.recorder?.receivers ?? 0);
    return (stream.packets - (this.packetsBefore.get(stream) ?? 0)) * copies;
  }

  private senders(): { room: Room; leg: Leg; streams: ReceiveStream[] }[] {
    return [...this.rooms.values()].flatMap((room) =>
      [...room.legs.values()]
        .filter((leg) => !leg.videoShed)
        .map((leg) => ({ room, leg, streams: leg.streams.filter(({ kind }) => kind === 'video') })),
    );
  }
}

/**
 * Sheds or restores a leg's video. Shed video is treated as muted: its routes pause, and so does its sender
 * if it can. They resume at a key frame.
 */
function setShed(room: Room, leg: Leg, shed: boolean): void {
  leg.videoShed = shed;
  room.mode.legChanged(leg);
  room.cascade.legChanged(leg);
  room.emit(leg, { type: shed ? 'video.shed' : 'video.restored' });
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
