// The entry of the writer thread, which depacketises and writes all of a server's recordings.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { Batch } from '../../room/recording/batch.ts';
import type { Ending, PartHeader } from './folder.ts';
import { PartWriter } from './part-writer.ts';

const main = parentPort as MessagePort;
const parts = new Map<string, PartWriter>();

function writerOf(part: string): PartWriter {
  const writer = parts.get(part);
  if (!writer) throw Object.assign(new Error('The writer thread has crashed.'), { code: 'CRASHED' });
  return writer;
}

const methods = {
  open: (header: PartHeader): void => void parts.set(header.part, new PartWriter(workerData, header)),
  write: (part: string, batch: Batch): ReturnType<PartWriter['write']> => writerOf(part).write(batch),
  finishFiles: (part: string): void => writerOf(part).finishFiles(),
  close: (part: string, ending: Ending): void => {
    const writer = writerOf(part);
    parts.delete(part);
    writer.close(ending);
  },
};

export type WriterMethods = typeof methods;
/** Replies come in the order of the requests. */
export type WriterReply = { value: unknown } | { error: { code: string | undefined; message: string } };

main.on('message', ({ method, args }: { method: keyof WriterMethods; args: unknown[] }) => {
  let reply: WriterReply;
  try {
    reply = { value: Reflect.apply(methods[method], undefined, args) };
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    reply = { error: { code, message } };
  }
  main.postMessage(reply);
});
