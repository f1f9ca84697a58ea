import type { SourceStream } from './source-stream.ts';

/**
 * One layer's rate must be this many times another's to rank above it, so that near equals do not keep
 * swapping.
 */
const RATE_MARGIN = 1.3;

type Layers = readonly (SourceStream | undefined)[];

/**
 * Orders simulcast layers, the smallest first. Senders list them in any order (RFC 8853 §5.2), so picture
 * sizes decide, or else rates. Where neither does, the `previous` order stands.
 */
export function rankLayers(signalled: Layers, previous: Layers): Layers {
  const layers = Array.from(signalled);
  const listed = layers.filter(isMeasured);
  const ranked = [...new Set([...previous, ...listed])].filter((layer): layer is SourceStream =>
    listed.includes(layer as SourceStream),
  );
  // This is an insertion sort, as `isSmaller` leaves some pairs undecided and so is no total order.
  for (let next = 1; next < ranked.length; next++) {
    const layer = ranked[next] as SourceStream;
    const place = ranked.findIndex((other, index) => index < next && isSmaller(layer, other));
    if (place >= 0) ranked.splice(place, 0, ...ranked.splice(next, 1));
  }
  // Layers that have not been heard keep their places in the list, which is read in the direction that the
  // rest run.
  const [first, last] = [listed[0], listed.at(-1)];
  if (first && last && ranked.indexOf(first) > ranked.indexOf(last)) layers.reverse();
  return layers.map((layer) => (isMeasured(layer) ? ranked.shift() : layer));
}

function isMeasured(layer: SourceStream | undefined): layer is SourceStream {
  return layer !== undefined && (layer.pixels > 0 || layer.rate.total > 0);
}

/**
 * Rates are compared only while both layers run, because a stopped one's rate is that of an earlier scene.
 */
function isSmaller(a: SourceStream, b: SourceStream): boolean {
  if (a.pixels > 0 && b.pixels > 0 && a.pixels !== b.pixels) return a.pixels < b.pixels;
  return a.live && b.live && a.rate.total > 0 && RATE_MARGIN * a.rate.total < b.rate.total;
}
