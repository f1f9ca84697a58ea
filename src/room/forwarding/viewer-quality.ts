import { counter, histogram, type Meter } from '../../base/meter.ts';
import { type Timeline, type Timer, tickAfter } from '../../base/timeline.ts';
import type { RouteStats } from '../stats.ts';

const STATES = ['playing', 'congested', 'waiting'] as const;
/**
 * `congested`: the path has no room for the video. `waiting`: it has, and the source has yet to send a key
 * frame.
 */
export type VideoState = (typeof STATES)[number];

const FIRST_PICTURE = histogram(
  'weir_viewer_first_picture_seconds',
  'From when a connected leg comes to want a video until Weir begins to send it a key frame.',
  [0.05, 0.1, 0.25, 0.5, 1, 2, 4, 8],
);
const SECONDS = counter(
  'weir_viewer_video_seconds_total',
  'Time for which legs wanted a video: playing, paused for congestion, or waiting for a key frame.',
  { state: STATES },
);
const PACKETS = counter('weir_viewer_packets_total', 'Video packets sent on routes whose RTCP ends at Weir.');
const UNREPAIRED = counter(
  'weir_viewer_unrepaired_packets_total',
  'Those of them that the leg reported lost, and that Weir did not send again.',
);

/**
 * How often the counters are brought up to date, in ms. It is also the time that a loss has to be repaired.
 */
const INTERVAL = 1000;

/** What a route has sent and been told, as running totals. */
export interface VideoTotals {
  packets: number;
  /** The cumulative loss in the leg's latest report. It falls when a packet arrives late. */
  lost: number | undefined;
  /**
   * Distinct packets that were sent again by RTX. A receiver goes on reporting those as lost (RFC 4588 §6.2).
   */
  repaired: number;
}

/**
 * Measures what the viewer of one video route notices: the wait for a picture, pauses, and loss that stays.
 */
export class ViewerQuality {
  private state: VideoState | undefined;
  private stateSince = 0;
  /** When the video came to be wanted, until its first picture is sent. */
  private wantedSince: number | undefined;
  private firstPicture: number | undefined;
  private paused = 0;
  private unrepaired = 0;
  private previous: VideoTotals = { packets: 0, lost: undefined, repaired: 0 };
  /** Reported losses that a repair may yet answer, and repairs whose losses a report may yet tell of. */
  private openLosses = 0;
  private openRepairs = 0;
  private readonly timer: Timer;
  private readonly timeline: Timeline;
  private readonly meter: Meter;

  constructor(
    { timeline, meter }: { timeline: Timeline; meter: Meter },
    private readonly readTotals: () => VideoTotals,
  ) {
    this.timeline = timeline;
    this.meter = meter;
    this.timer = timeline.timer(() => {
      this.countTime();
      this.countLoss();
      if (this.state) this.timer.at(tickAfter(timeline.now, INTERVAL));
    });
  }

  /**
   * `state` is undefined while the video is not wanted: the leg has paused it, or its source is muted or
   * gone.
   */
  setState(state: VideoState | undefined): void {
    if (state === this.state) return;
    const { now } = this.timeline;
    this.countTime();
    if (!this.state) this.wantedSince = now;
    this.state = state;
    if (state === 'playing' && this.wantedSince !== undefined) {
      this.firstPicture = now - this.wantedSince;
      this.wantedSince = undefined;
      this.meter.series(FIRST_PICTURE).observe(this.firstPicture / 1000);
    }
    if (state && !this.timer.armed) this.timer.at(tickAfter(now, INTERVAL));
  }

  stats(): RouteStats['viewer'] {
    this.countTime();
    const firstPicture = this.firstPicture && Math.round(this.firstPicture);
    return { firstPicture, paused: Math.round(this.paused), unrepaired: this.unrepaired };
  }

  close(): void {
    this.setState(undefined);
    this.countLoss();
    this.timer.cancel();
  }

  private countTime(): void {
    const { state, timeline } = this;
    const elapsed = timeline.now - this.stateSince;
    this.stateSince = timeline.now;
    if (!state) return;
    this.meter.series(SECONDS, state).value += elapsed / 1000;
    if (state !== 'playing' && this.wantedSince === undefined) this.paused += elapsed;
  }

  /** Sets each reported loss against the repairs made before its report, or within an interval after it. */
  private countLoss(): void {
    const { previous } = this;
    const totals = this.readTotals();
    this.previous = totals;
    // The first report is only a baseline: after a restart, it also covers what the earlier server sent.
    const change = previous.lost === undefined ? 0 : (totals.lost ?? 0) - previous.lost;
    const recent = totals.repaired - previous.repaired;
    const repairs = this.openRepairs + recent + Math.max(0, -change);
    const unrepaired = Math.max(0, this.openLosses - repairs);
    const spare = Math.max(0, repairs - this.openLosses);
    const newLosses = Math.max(0, change);
    this.openLosses = Math.max(0, newLosses - spare);
    // Older repairs that a new report does not account for were needless, and must not hide later losses.
    this.openRepairs =
      totals.lost === previous.lost ? spare : Math.min(recent, Math.max(0, spare - newLosses));
    this.unrepaired += unrepaired;
    this.meter.series(UNREPAIRED).value += unrepaired;
    this.meter.series(PACKETS).value += totals.packets - previous.packets;
  }
}
