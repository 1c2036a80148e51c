/**
 * Aborts at Ctrl-C or SIGTERM. Later signals are absorbed: `npm start` passes on a Ctrl-C that the terminal has
 * delivered already, and that must not cut a clean goodbye short.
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
