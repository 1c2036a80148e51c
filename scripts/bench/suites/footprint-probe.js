// Preloaded into a node's process, to report the CPU time and memory that the process uses.
import { answer } from '../remote.js';

answer({
  cpuMicroseconds() {
    const { user, system } = process.cpuUsage();
    return user + system;
  },
  liveBytes() {
    globalThis.gc();
    // Typed arrays are outside the heap, and count too.
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  },
  residentBytes: () => process.memoryUsage.rss(),
  peakResidentBytes: () => process.resourceUsage().maxRSS * 1024,
});
