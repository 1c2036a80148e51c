const PAUSE_MS = 1000;

/** Runs `work` repeatedly while the page is visible, one run at a time. The returned function skips the pause. */
export function poll(work: () => Promise<void>): () => void {
  let wake = () => {};
  async function loop(): Promise<never> {
    for (;;) {
      const woken = new Promise<void>((resolve) => {
        wake = resolve;
      });
      if (!document.hidden) await work().catch(reportError);
      await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, PAUSE_MS))]);
    }
  }
  void loop();
  document.addEventListener('visibilitychange', () => wake());
  return () => wake();
}
