import Type, { type Static } from 'typebox';
import { CLOSED, IdText, NewId, PageQuerySchema, Time } from '../schemas.ts';

export const FailureReason = Type.Enum(['disk-full', 'disk-slow', 'error']);
export const StopReason = Type.Enum(['requested', 'room-closed']);
export const SkipReason = Type.Enum(['unsupported-codec', 'too-many-files', 'undecodable']);
export const InterruptionReason = Type.Enum(['shutdown', 'moved']);

export const NewRecordingSchema = Type.Object(
  {
    id: NewId,
    room: IdText(),
    legs: Type.Optional(
      Type.Array(IdText(), {
        minItems: 1,
        maxItems: 1000,
        description: 'Record only these legs. Default: all, including those that join later.',
      }),
    ),
  },
  { ...CLOSED, examples: [{ room: 'demo' }] },
);

const FileSchema = Type.Object({
  leg: Type.Optional(Type.String({ description: "Absent for a mixer's mix." })),
  url: Type.String({ description: 'A path on this API.' }),
  startedAt: Time,
  duration: Type.Number({ description: 'In seconds.' }),
  bytes: Type.Integer(),
});

export const RecordingSchema = Type.Object(
  {
    id: Type.String(),
    room: Type.String(),
    legs: Type.Optional(Type.Array(Type.String())),
    state: Type.Enum(['recording', 'interrupted', 'stopped', 'failed'], {
      description: 'An `interrupted` recording has lost its server, and goes on if its room comes back.',
    }),
    reason: Type.Optional(Type.Enum([...StopReason.enum, ...InterruptionReason.enum, ...FailureReason.enum])),
    detail: Type.Optional(Type.String({ description: 'The cause of a failure.' })),
    createdAt: Time,
    endedAt: Type.Optional(Time),
    files: Type.Array(FileSchema, { description: 'In the order that they started.' }),
    skipped: Type.Optional(
      Type.Array(
        Type.Object({ leg: Type.Optional(Type.String()), codec: Type.String(), reason: SkipReason }),
        {
          description: 'The streams that the files lack, wholly or in part. Absent if there are none.',
        },
      ),
    ),
  },
  { description: 'The recording.' },
);

export const RecordingQuerySchema = Type.Object(
  { ...PageQuerySchema.properties, room: Type.Optional(IdText('Only the recordings of this room.')) },
  CLOSED,
);

export type NewRecording = Static<typeof NewRecordingSchema>;
export type Recording = Static<typeof RecordingSchema>;
export type RecordingQuery = Static<typeof RecordingQuerySchema>;
