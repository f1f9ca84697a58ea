import { join } from 'node:path';
import { folderOf, newPartName } from '../../src/recording/disk/folder.ts';
import { Library } from '../../src/recording/disk/library.ts';
import { PartWriter } from '../../src/recording/disk/part-writer.ts';
import { scratchFolder } from '../support/restarts.ts';

/** Records a `SimRoom` to a scratch folder on virtual time, with the product's writer in place of its thread. */
export function record(room, legs?: string[]) {
  const root = scratchFolder();
  const part = newPartName();
  const writer = new PartWriter(root, { part, id: 'take', room: 'room', createdAt: '', beganAt: '' });
  const skipped = [];
  let keyFrames = [];
  const poll = (stop = false) => {
    const progress = writer.write(room.rooms.readRecording(part, keyFrames, stop));
    keyFrames = progress.keyFrames;
    skipped.push(...progress.skipped);
  };
  room.rooms.startRecording('room', part, legs);
  const stopPolling = room.network.every(200, () => poll());
  const files = async () => {
    const [stored] = await new Library(root).parts('take');
    return stored.files.map((file) => ({ ...file, path: join(folderOf(root, 'take'), file.name) }));
  };
  const stop = () => {
    stopPolling();
    poll(true);
    return files();
  };
  return { files, stop, skipped };
}
