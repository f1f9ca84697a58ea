import type { SectionDescription } from '../../leg/description.ts';
import type { Codec } from '../sdp/model.ts';

export function isRed({ name }: Codec): boolean {
  return name.toLowerCase() === 'red';
}

/** The first RED format among `codecs` whose blocks are all of one of their Opus formats (RFC 2198 §5). */
export function opusRedOf(codecs: readonly Codec[]): SectionDescription['red'] {
  for (const { payloadType, fmtp = '', clockRate } of codecs.filter(isRed)) {
    const [first, ...others] = fmtp.split('/').map((type) => type.trim());
    const opus = codecs.find(
      (codec) => String(codec.payloadType) === first && codec.name.toLowerCase() === 'opus',
    );
    if (opus?.clockRate === clockRate && others.every((type) => type === first))
      return { payloadType, primary: opus.payloadType };
  }
  return undefined;
}

/**
 * Adds the offer's RED format to the codecs of an answer. It goes just before Opus, which makes a browser
 * send it: once the first packet is lost, it would be too late to ask.
 */
export function withRed(answered: Codec[], offered: readonly Codec[]): Codec[] {
  const terms = opusRedOf([...answered, ...offered.filter(isRed)]);
  const red = offered.find(({ payloadType }) => payloadType === terms?.payloadType);
  const at = answered.findIndex(({ payloadType }) => payloadType === terms?.primary);
  return red && at >= 0 ? answered.toSpliced(at, 0, red) : answered;
}
