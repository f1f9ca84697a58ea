/**
 * Aborts at SIGTERM or SIGINT. Later ones are ignored: under `npm start`, one Ctrl-C arrives twice,
 * and the second must not cut off the BYEs.
 */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => controller.abort());
  return controller.signal;
}
