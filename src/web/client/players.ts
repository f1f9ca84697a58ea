// A browser ties a remote `MediaStreamTrack` to its peer connection, so a new connection brings new tracks.
// A proxy track would last, but costs every call delay and CPU, and hides the track from `getStats`. So the
// tracks are the browser's own, and are exchanged in the elements that play them. Nothing leads from a track
// to its elements, and many, such as a `new Audio()`, are in no document. Only the `srcObject` setter sees those.

/** The open calls that need to know of players. */
const watchers = new Set<object>();
/** The elements that were given a `srcObject` while a call was open. */
let assigned: WeakRef<HTMLMediaElement>[] = [];
/** Set while the setter is wrapped. */
let unwrap: (() => void) | undefined;

/** Notes the page's players until `unwatchPlayers`. It changes nothing that they do. */
export function watchPlayers(watcher: object): void {
  watchers.add(watcher);
  unwrap ??= wrapSetter();
}

export function unwatchPlayers(watcher: object): void {
  watchers.delete(watcher);
  if (watchers.size > 0) return;
  assigned = [];
  unwrap?.();
}

/** The elements whose stream has this track. */
export function playersOf(track: MediaStreamTrack): HTMLMediaElement[] {
  const known = assigned.flatMap((ref) => ref.deref() ?? []);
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
    // Firefox shows a video track only if the last was removed before it was added. A stream with no track
    // ends its players, so a clone stands in meanwhile.
    const standIn = track.clone();
    stream.addTrack(standIn);
    stream.removeTrack(old);
    stream.addTrack(track);
    stream.removeTrack(standIn);
    standIn.stop();
    // The browser may want a click first, as it would for any element.
    if (hadEnded) player.play().catch(() => {});
  }
}

function wrapSetter(): typeof unwrap {
  const prototype = globalThis.HTMLMediaElement?.prototype;
  const describe = (): PropertyDescriptor | undefined =>
    prototype && Object.getOwnPropertyDescriptor(prototype, 'srcObject');
  const original = describe();
  if (!original?.set || !original.configurable) return undefined;
  function set(this: HTMLMediaElement, source: MediaProvider | null): void {
    original?.set?.call(this, source);
    if (watchers.size === 0) return;
    assigned = assigned.filter((ref) => (ref.deref() ?? this) !== this);
    if (source) assigned.push(new WeakRef(this));
  }
  Object.defineProperty(prototype, 'srcObject', { set });
  return () => {
    // If another library has wrapped the setter since, this wrapper stays beneath it, and serves the next call.
    if (describe()?.set === set && Reflect.defineProperty(prototype, 'srcObject', { set: original.set }))
      unwrap = undefined;
  };
}
