import type { Leg } from '../leg/leg.ts';
import type { MediaSection } from '../leg/media-section.ts';
import type { ReceiveStream } from '../leg/receive/receive-stream.ts';
import type { LegState } from '../leg/state.ts';

/** Whether `leg` is to receive what `source` sends. */
export function subscribes(leg: LegState, source: LegState): boolean {
  const { subscribe = 'all' } = leg.description.options;
  return leg !== source && (subscribe === 'all' || subscribe.includes(source.id));
}

/** Whether Weir may not send on a section for now. Its SSRCs then say no BYE, and go on afterwards. */
export function isOnHold({ description, session }: MediaSection): boolean {
  return !description.send || !session.rtpTransport.ready;
}

export function isMuted(stream: ReceiveStream): boolean {
  if (stream.leg.videoShed && stream.kind === 'video') return true;
  const { mute = false } = stream.leg.description.options;
  return typeof mute === 'boolean' ? mute : (mute[stream.kind] ?? false);
}

/**
 * Returns the sections on which `leg` could be sent `stream`, without regard to codecs. The section with the
 * same position among those of its kind comes first, so that a second video, such as slides, goes to the
 * second video m-line.
 */
export function sectionsFor(leg: Leg, stream: ReceiveStream): MediaSection[] {
  const source = stream.leg;
  if (!subscribes(leg, source)) return [];
  const ofKind = ({ kind }: { kind: string }): boolean => kind === stream.kind;
  const sections = leg.sections.filter(ofKind);
  const twin =
    sections[source.description.sections.filter(ofKind).findIndex(({ mid }) => mid === stream.section.mid)];
  return sections
    .filter(({ description, session }) => description.send && session.rtpTransport.ready)
    .sort((a, b) => Number(b === twin) - Number(a === twin));
}

/** Whether `section` has a format for the codec that `stream` is in now. */
export function canPlay(section: MediaSection, stream: ReceiveStream): boolean {
  return section.mappingFrom(stream.section).formats[stream.format.payloadType] !== undefined;
}
