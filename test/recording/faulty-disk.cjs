// Preloaded with --require. While the file that DISK_FAULT names exists, writes to media files fail as on a full
// disk or, if it holds the word "slow", wait until it is removed.
const fs = require('node:fs');

const { writeSync } = fs;
fs.writeSync = (...args) => {
  const flag = process.env.DISK_FAULT;
  // Only media files are written at a position.
  while (typeof args[4] === 'number' && fs.existsSync(flag)) {
    if (fs.statSync(flag, { throwIfNoEntry: false })?.size === 0)
      throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50);
  }
  return writeSync(...args);
};
require('node:module').syncBuiltinESMExports();
