// A browser ties a remote `MediaStreamTrack` to its peer connection, so a new connection brings new tracks.
// A proxy track would last, but costs every call delay and CPU, and hides the track from `getStats`. So the
// tracks are the browser's own, and are exchanged in the elements that play them.

/** The elements that were given a `srcObject`. Many, such as a `new Audio()`, are in no document. */
const assigned = new Set<WeakRef<HTMLMediaElement>>();
const noted = new WeakSet<HTMLMediaElement>();
let isWatching = false;

/** Wraps the `srcObject` setter, once, to learn of the page's players. It changes nothing that they do. */
export function watchPlayers(): void {
  const prototype = globalThis.HTMLMediaElement?.prototype;
  const property = prototype && Object.getOwnPropertyDescriptor(prototype, 'srcObject');
  if (isWatching || !property?.configurable) return;
  isWatching = true;
  const collected = new FinalizationRegistry<WeakRef<HTMLMediaElement>>((ref) => assigned.delete(ref));
  Object.defineProperty(prototype, 'srcObject', {
    ...property,
    set(this: HTMLMediaElement, source: MediaProvider | null) {
      property.set?.call(this, source);
      if (noted.has(this)) return;
      const ref = new WeakRef(this);
      noted.add(this);
      assigned.add(ref);
      collected.register(this, ref);
    },
  });
}

/** The elements whose stream has this track. */
export function playersOf(track: MediaStreamTrack): HTMLMediaElement[] {
  const known = [...assigned].flatMap((ref) => ref.deref() ?? []);
  const inDocument = globalThis.document?.querySelectorAll<HTMLMediaElement>('audio, video') ?? [];
  return [...new Set([...known, ...inDocument])].filter(
    ({ srcObject }) => srcObject instanceof MediaStream && srcObject.getTracks().includes(track),
  );
}

/** Makes the elements that still have `old` play `track`. */
export function replaceInPlayers(old: MediaStreamTrack, track: MediaStreamTrack): void {
  // An application that has given the new track a player of its own would otherwise be heard twice.
  if (track.kind === 'audio' && playersOf(track).length > 0) return;
  for (const player of playersOf(old)) {
    const stream = player.srcObject as MediaStream;
    const hadEnded = player.ended;
    stream.addTrack(track);
    stream.removeTrack(old);
    // The browser may want a click first, as it would for any element.
    if (hadEnded) player.play().catch(() => {});
  }
}
