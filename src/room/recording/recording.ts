import type { Timeline } from '../../base/timeline.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { LegState } from '../../leg/state.ts';
import { stillHold } from '../forwarding/key-frames/parameter-sets.ts';
import { type Batch, type ClockReport, PacketLog, type StreamInfo } from './batch.ts';

/** The group of the mix, which belongs to no leg. */
export const MIX_GROUP = 0;

/** One recording on a media worker: what it has gathered since the main thread last took a batch. */
export class Recording {
  readonly log = new PacketLog();
  finished = false;
  private readonly legIds: ReadonlySet<string> | undefined;
  private readonly groups = new Map<LegState, number>();
  /** Each running stream, by id, with when its sender's clock was last passed on. */
  private readonly streams = new Map<number, { stream: ReceiveStream; reportedAt: number }>();
  private isFirst = true;
  private lastId = MIX_GROUP;
  private started: StreamInfo[] = [];
  private reports: ClockReport[] = [];
  private endedStreams: number[] = [];
  private endedGroups: number[] = [];

  /** Without `legs`, it records every leg. */
  constructor(
    private readonly timeline: Timeline,
    legs: readonly string[] | undefined,
  ) {
    this.legIds = legs && new Set(legs);
  }

  includes(leg: LegState): boolean {
    return this.legIds?.has(leg.id) ?? true;
  }

  /** Returns the id under which to log the packets. */
  start(info: Omit<StreamInfo, 'id'>): number {
    this.started.push({ id: ++this.lastId, ...info });
    return this.lastId;
  }

  startStream(stream: ReceiveStream, simulcast: boolean, backlogUntil?: number): number {
    const { kind, format, section, leg, ssrc } = stream;
    const group = this.groups.get(leg) ?? ++this.lastId;
    this.groups.set(leg, group);
    const kept = stream.history.parameterSets;
    // A small buffer shares its memory with others, all of which would be copied to the next thread.
    const parameterSets = stillHold(kept, format)
      ? kept.units.map((set) => new Uint8Array(Buffer.from(set, 'base64')))
      : undefined;
    const id = this.start({
      group,
      leg: leg.id,
      mid: section.mid,
      ssrc,
      kind,
      format,
      simulcast,
      parameterSets,
      backlogUntil,
    });
    this.streams.set(id, { stream, reportedAt: 0 });
    return id;
  }

  endStream(id: number): void {
    this.streams.delete(id);
    this.endedStreams.push(id);
  }

  legClosed(leg: LegState): void {
    const group = this.groups.get(leg);
    if (group !== undefined) this.endedGroups.push(group);
    this.groups.delete(leg);
  }

  requestKeyFrame(id: number): void {
    this.streams.get(id)?.stream.keyFrames.request();
  }

  takeBatch(): Batch {
    this.readClocks();
    const { started, reports, endedStreams, endedGroups, log, isFirst } = this;
    this.isFirst = false;
    [this.started, this.reports, this.endedStreams, this.endedGroups] = [[], [], [], []];
    const state = log.overflowed ? 'overflowed' : this.finished ? 'finished' : 'running';
    return {
      now: this.timeline.now,
      isFirst,
      started,
      packets: log.take(),
      reports,
      endedStreams,
      endedGroups,
      state,
    };
  }

  /** Reports each new pairing of clocks. The writer can place one only after the stream's first packet. */
  private readClocks(): void {
    for (const [id, entry] of this.streams) {
      const { clock, cname = '' } = entry.stream.member;
      if (!clock.known || clock.learnedAt === entry.reportedAt) continue;
      entry.reportedAt = clock.learnedAt;
      const wall = 1000 * (clock.ntp.seconds + clock.ntp.fraction / 2 ** 32);
      this.reports.push({ stream: id, cname, wall, timestamp: clock.timestamp });
    }
  }
}
