import type { Participant, Welcome } from '../api.ts';
import type { Emit } from './call-types.ts';

/** Who is in the room, who speaks, and whether it is being recorded. */
interface RoomState {
  readonly participants: Map<string, Participant>;
  speaker: string | undefined;
  recording: boolean;
}

/** Keeps a call's `RoomState` current, and emits its changes. */
export class Roster {
  /** `onChange` is called when the participants have changed, and so perhaps the tracks to play. */
  constructor(
    private readonly room: RoomState,
    private readonly emit: Emit,
    private readonly onChange: () => void,
  ) {}

  /** Takes the room's state from a `welcome`. A server that has just got the room knows less than the client. */
  sync({ participants, speaker, recording = false }: Welcome, isResumed: boolean): void {
    const known = isResumed ? this.room.participants : undefined;
    const present = participants.map((each) => withKnownPublications(each, known?.get(each.id)));
    this.setRecording(recording);
    for (const id of this.room.participants.keys())
      if (!present.some((each) => each.id === id)) this.remove(id);
    this.room.speaker = speaker ?? (isResumed ? this.room.speaker : undefined);
    for (const participant of present) this.room.participants.set(participant.id, participant);
    for (const participant of present) this.emit('participant', participant);
    this.onChange();
  }

  put(participant: Participant): void {
    this.room.participants.set(participant.id, participant);
    this.emit('participant', participant);
    this.onChange();
  }

  remove(id: string): void {
    const participant = this.room.participants.get(id);
    if (!participant) return;
    this.room.participants.delete(id);
    if (this.room.speaker === id) this.room.speaker = undefined;
    this.onChange();
    this.emit('left', participant);
  }

  setSpeaker(id: string): void {
    this.room.speaker = id;
    this.emit('speaker', id);
  }

  setRecording(recording: boolean): void {
    if (recording === this.room.recording) return;
    this.room.recording = recording;
    this.emit('recording', recording);
  }
}

/**
 * A server that has just got the room learns a participant's publications only when that participant resumes.
 */
function withKnownPublications(participant: Participant, known: Participant | undefined): Participant {
  if (!known || participant.publications.length > 0) return participant;
  const { publications } = known;
  const isMicrophoneOff = publications.some(({ source, enabled }) => source === 'microphone' && !enabled);
  return {
    ...participant,
    publications,
    muted: { ...participant.muted, audio: participant.muted.audio || isMicrophoneOff },
  };
}
