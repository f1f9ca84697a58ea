// The network paths of the `quality` study, and what a call over each must achieve.
import type { Impairment } from './relay.ts';

export interface Path {
  /** Whose path it is. The other party has a clean one. */
  of: 'viewer' | 'publisher';
  /** It acts in the direction of the media. Its loss also strikes the viewer's feedback. */
  impairment: Impairment;
  /** The most time frozen and audio concealed, in percent, and the least mean height of the picture. */
  target: { frozen: number; concealed: number; lines: number };
}

const path = (
  of: Path['of'],
  impairment: Impairment,
  frozen: number,
  concealed: number,
  lines: number,
): Path => ({
  of,
  impairment,
  target: { frozen, concealed, lines },
});

export const PATHS: Record<string, Path> = {
  clean: path('viewer', {}, 1, 0.5, 500),
  'loss-5': path('viewer', { loss: 0.05 }, 1, 0.5, 500),
  'bursts-10': path('viewer', { loss: 0.1, meanBurst: 3 }, 5, 4, 260),
  policed: path('viewer', { kbps: [800], bucketMs: 200 }, 3, 0.5, 260),
  'uplink-10': path('publisher', { loss: 0.1 }, 5, 1, 260),
  cellular: path('viewer', { kbps: [2500, 900, 1600, 450, 2000, 700], queueMs: 800 }, 2, 2, 300),
  narrow: path('viewer', { kbps: [600] }, 1, 0.5, 260),
  wifi: path('viewer', { kbps: [5000], loss: 0.01, stallMs: 120 }, 1, 1, 500),
  l4s: path('viewer', { kbps: [2000], markAboveMs: 2 }, 1, 0.5, 500),
};
