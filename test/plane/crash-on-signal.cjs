// Preloaded with --require. SIGUSR2 makes every worker thread throw an uncaught exception, as a bug would.
const { BroadcastChannel, isMainThread } = require('node:worker_threads');

const channel = new BroadcastChannel('crash');
if (isMainThread) {
  process.on('SIGUSR2', () => channel.postMessage('now'));
} else {
  channel.onmessage = () => {
    throw new Error('planted bug');
  };
}
channel.unref();
