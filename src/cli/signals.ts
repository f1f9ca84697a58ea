/**
 * Returns a signal that aborts at the first of `signals`. Later ones are ignored, because under `npm start`
 * one Ctrl-C arrives twice, and the second must not cut off the BYEs.
 */
export function stopSignal(signals: NodeJS.Signals[] = ['SIGTERM', 'SIGINT']): AbortSignal {
  const controller = new AbortController();
  for (const signal of signals) process.on(signal, () => controller.abort());
  return controller.signal;
}
