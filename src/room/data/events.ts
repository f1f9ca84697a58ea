import Type, { type Static } from 'typebox';
import { CLOSE_REASONS, REFUSALS } from '../../leg/data/reasons.ts';

const channel = Type.Integer({ description: "The data channel's id on its leg." });
const label = Type.String();

/** The fields of the events about data channels. */
export const CHANNEL_EVENTS = {
  opened: { channel, label },
  refused: { channel, reason: Type.Enum(REFUSALS) },
  closed: { channel, label, reason: Type.Enum(CLOSE_REASONS) },
};

type Events = typeof CHANNEL_EVENTS;

export type ChannelEvent = {
  [Name in keyof Events]: { type: `channel.${Name}` } & Static<Type.TObject<Events[Name]>>;
}[keyof Events];
