export interface PortRange {
  first: number;
  last: number;
}

export interface WorkerPorts {
  sharedPort: number;
  /**
   * The ports for legs that have their own. The range is empty, with `last` below `first`, if none are left
   * over.
   */
  ownPorts: PortRange;
}

/**
 * Gives each worker one of the first ports as its shared port, and a slice of the rest. Slices never overlap,
 * so a crashed worker's replacement finds its ports free. No boundary splits an even and odd pair.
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
