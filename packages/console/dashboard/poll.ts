const PAUSE_MS = 1000;

/** Runs `work` again and again, one run at a time, while the page can be seen. The result cuts a pause short. */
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
