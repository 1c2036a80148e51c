/**
 * Returns a signal that aborts at Ctrl-C or SIGTERM. Later signals are ignored, because `npm start` forwards a Ctrl-C
 * that the terminal has already delivered, and that duplicate must not cut a graceful shutdown short.
 */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => controller.abort());
  return controller.signal;
}

export function aborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(), { once: true }));
}
