export interface PortRange {
  first: number;
  last: number;
}

export interface WorkerPorts {
  sharedPort: number;
  /** For legs with ports of their own. Empty (`last` below `first`) when the range has none to spare. */
  ownPorts: PortRange;
}

/**
 * Gives each worker one of the first ports to share, and a slice of the rest. Slices never overlap, so
 * a replacement worker finds its predecessor's ports free, and they are cut between even/odd pairs.
 */
export function dividePorts({ first, last }: PortRange, workers: number): WorkerPorts[] {
  const start = first + workers;
  const boundary = (index: number): number => {
    if (index === 0) return start;
    const cut = start + Math.floor(((last + 1 - start) * index) / workers);
    return Math.min(cut + (cut % 2), last + 1);
  };
  return Array.from({ length: workers }, (_, index) => ({
    sharedPort: first + index,
    ownPorts: { first: boundary(index), last: boundary(index + 1) - 1 },
  }));
}
