// Preloaded with --require. SIGUSR2 makes every worker thread throw an uncaught exception, as a bug would;
// or, with PLANTED_BUG=hang, stand still for ever. With PLANTED_BUG=first, only the first worker crashes.
const { BroadcastChannel, isMainThread, threadId } = require('node:worker_threads');

const channel = new BroadcastChannel('crash');
if (isMainThread) {
  process.on('SIGUSR2', () => channel.postMessage('now'));
} else {
  channel.onmessage = () => {
    if (process.env.PLANTED_BUG === 'hang') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    if (process.env.PLANTED_BUG === 'first' && threadId !== 1) return;
    throw new Error('planted bug');
  };
}
channel.unref();
