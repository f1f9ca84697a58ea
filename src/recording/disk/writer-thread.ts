import { Worker } from 'node:worker_threads';
import type { FailureReason } from './folder.ts';
import type { WriterMethods, WriterReply } from './worker.ts';

/**
 * A call fails after this many seconds. They are counted, so that a process that was suspended is not blamed.
 */
const TIMEOUT_SECONDS = 10;
const DISK_FULL = ['ENOSPC', 'EDQUOT', 'EFBIG'];

export class RecordingFailure extends Error {
  constructor(
    readonly reason: FailureReason,
    message: string,
  ) {
    super(message);
  }
}

/** The failure of a call about a part that was open in a thread that has since crashed. */
export class WriterCrash extends RecordingFailure {}

/** The main thread's end of the writer thread, which starts with the first call and again after a crash. */
export class WriterThread {
  private worker: Worker | undefined;
  private readonly waiting: ((reply: WriterReply) => void)[] = [];

  constructor(private readonly root: string) {}

  /** Rejects with a `RecordingFailure`. */
  call<Method extends keyof WriterMethods>(
    method: Method,
    ...args: Parameters<WriterMethods[Method]>
  ): Promise<ReturnType<WriterMethods[Method]>> {
    return new Promise((resolve, reject) => {
      let seconds = 0;
      const timer = setInterval(() => {
        if (++seconds < TIMEOUT_SECONDS) return;
        clearInterval(timer);
        reject(new RecordingFailure('disk-slow', `A write has not finished in ${TIMEOUT_SECONDS} s.`));
      }, 1000);
      this.waiting.push((reply) => {
        clearInterval(timer);
        if ('value' in reply) return resolve(reply.value as ReturnType<WriterMethods[Method]>);
        const { code = '', message } = reply.error;
        if (code === 'CRASHED') reject(new WriterCrash('error', message));
        else reject(new RecordingFailure(DISK_FULL.includes(code) ? 'disk-full' : 'error', message));
      });
      this.worker ??= this.spawn();
      this.worker.postMessage({ method, args });
    });
  }

  /** Does not wait for the thread to end, because one that is stuck on the disk never does. */
  stop(): void {
    void this.worker?.terminate();
  }

  private spawn(): Worker {
    const worker = new Worker(new URL('./worker.js', import.meta.url), {
      workerData: this.root,
      // A worker that inherits --input-type from an embedding program refuses to load a file.
      execArgv: process.execArgv.some((flag) => flag.startsWith('--input-type')) ? [] : undefined,
    });
    let message = 'The writer thread has ended.';
    worker.on('message', (reply: WriterReply) => this.waiting.shift()?.(reply));
    worker.on('error', (error: Error) => {
      message = `The writer thread has crashed: ${error.message}`;
    });
    worker.once('exit', () => {
      this.worker = undefined;
      for (const answer of this.waiting.splice(0)) answer({ error: { code: 'CRASHED', message } });
    });
    return worker;
  }
}
