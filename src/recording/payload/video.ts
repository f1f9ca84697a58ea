import type { Format } from '../../leg/description.ts';
import { depacketiseAv1 } from './av1.ts';
import type { Depacketiser } from './depacketiser.ts';
import { h264Depacketiser } from './h264.ts';
import { h265Depacketiser } from './h265.ts';
import { depacketiseVp8 } from './vp8.ts';
import { vp9Depacketiser } from './vp9.ts';

/** Undefined for a format that cannot be recorded. */
export function videoDepacketiserFor(
  format: Pick<Format, 'codec' | 'parameters'>,
  parameterSets: readonly Uint8Array[] = [],
): Depacketiser | undefined {
  switch (format.codec) {
    case 'vp8':
      return depacketiseVp8;
    case 'vp9':
      return vp9Depacketiser();
    case 'av1':
      return depacketiseAv1;
    case 'h264':
      return h264Depacketiser(format.parameters, parameterSets);
    case 'h265':
      return h265Depacketiser(format.parameters, parameterSets);
    default:
      return undefined;
  }
}
