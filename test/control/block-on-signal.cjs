// Preloaded with --require. SIGUSR2 blocks the control thread for two leases, without using the CPU.
process.on('SIGUSR2', () => {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10_000);
  console.log('unblocked');
});
