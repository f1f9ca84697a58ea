// Loaded into every thread of a server under measurement. Answers commands on standard input: see probe.ts.
const { writeFileSync, writeSync } = require('node:fs');
const { Session } = require('node:inspector/promises');
const { createInterface } = require('node:readline');
const { BroadcastChannel, isMainThread } = require('node:worker_threads');

const session = new Session();
session.connect();

const commands = {
  async heap() {
    // Native objects are freed by finalisers, which run after the collection that found them dead.
    for (let round = 0; round < 3; round++) {
      await session.post('HeapProfiler.collectGarbage');
      await new Promise(setImmediate);
    }
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  },
  startSampling: () =>
    session.post('HeapProfiler.startSampling', {
      samplingInterval: 512,
      includeObjectsCollectedByMajorGC: true,
      includeObjectsCollectedByMinorGC: true,
    }),
  stopSampling: async () => (await session.post('HeapProfiler.stopSampling')).profile.head,
};

const channel = new BroadcastChannel('probe');
channel.unref();
if (isMainThread) {
  const fromWorker = () => new Promise((resolve) => (channel.onmessage = ({ data }) => resolve(data)));
  createInterface(process.stdin).on('line', async (line) => {
    const [command, file] = JSON.parse(line);
    channel.postMessage(command);
    const worker = await fromWorker();
    const main = command === 'heap' ? await commands.heap() : undefined;
    writeFileSync(file, JSON.stringify({ main, worker }));
    writeSync(1, `probed ${file}\n`);
  });
  process.stdin.unref();
} else {
  channel.onmessage = async ({ data }) => channel.postMessage(await commands[data]());
  channel.unref();
}
