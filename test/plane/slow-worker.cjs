// While the file SLOW_WHILE exists, a media thread has almost no time for packets, as on a host past capacity.
const { existsSync } = require('node:fs');
const { isMainThread } = require('node:worker_threads');

const never = new Int32Array(new SharedArrayBuffer(4));
function stall() {
  if (!existsSync(process.env.SLOW_WHILE)) return setTimeout(stall, 100).unref();
  Atomics.wait(never, 0, 0, 200);
  setImmediate(stall);
}
if (!isMainThread) stall();
