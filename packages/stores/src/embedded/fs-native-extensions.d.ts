// Pinned to 1.5.1, which has no types: 1.6 needs Node-API 10, and crashes Node.js 20 as it loads.
declare module 'fs-native-extensions' {
  /** Takes an exclusive lock on the whole file, held until the descriptor is closed. False if another has it. */
  export function tryLock(fd: number): boolean;
}
