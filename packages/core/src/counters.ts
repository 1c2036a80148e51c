/** Totals that a node keeps. The rare ones double as proof that a test reached their branch. */
export class Counters {
  /** Reads answered from a copy. */
  hits = 0;
  /** Reads that had to go upward. */
  misses = 0;
  /** Reads sent to the parent. */
  fetches = 0;
  /** Reads that waited for a fetch already sent, and then read again (R6). */
  lateReads = 0;
  /** Reads put off because a child's link had too much queued (R13). */
  readsPutOff = 0;
  /** Values served flagged as stale, on request (G6). */
  staleReads = 0;
  evictions = 0;
  /** Copies freed because they had expired or lain idle (R14). */
  expiries = 0;
  releases = 0;
  /** Releases held back for a request in flight (R7). */
  releasesDeferred = 0;
  /** Suspect copies found to be still right (R8). */
  copiesConfirmed = 0;
  /** Suspect copies found to be out of date (R8). */
  copiesCorrected = 0;

  /** Times that the node's lease ran out before the next grant. */
  leaseLapses = 0;
  /** Links to a parent after the first (R12). */
  failovers = 0;
  /** Times that all copies became suspect (R8). */
  resets = 0;
  requestsResent = 0;

  updatesPushed = 0;
  /** Updates replaced by an invalidation, because a link had too much queued (R13). */
  updatesWithheld = 0;
  revokesSent = 0;
  /** Revokes that ended with the holder's lease instead of its acknowledgement (R4). */
  holdersOutwaited = 0;
  /** Keys invalidated to make room in the holder table (R13). */
  keysShed = 0;
  /** Links ended because the child was silent, read nothing, or broke the protocol. */
  childrenCutOff = 0;
  /** Requests refused because a table was full (R13). */
  overloads = 0;

  /** Reads that the database answered. */
  reads = 0;
  /** Reads answered during a CritWrite, and so not to be kept (R5). */
  lockedReads = 0;
  /** Keys that the database looked up in a store. */
  loads = 0;
  /** Writes applied, critical ones included. */
  writes = 0;
  criticalWrites = 0;
  /** Writes that waited behind another on one of their keys. */
  writesQueued = 0;
  /** Those of them that went in that write's commit (R23). */
  writesCombined = 0;
  /** Writes that reached their deadline before their commit. */
  writesAborted = 0;
  /** Retries answered from a receipt, or joined to their twin (R11). */
  retriesAnswered = 0;
  /** Writes rejected as too old, or as overtaken by their client's later write (R11). */
  stragglers = 0;
  /** Writes sent back for a new date (R11). */
  writesRedated = 0;
  storeFailures = 0;

  /** Entries removed because a group that they depend on was written (R15). */
  dependentsRemoved = 0;
  /** Dependents already gone from their store, whose last copies a critical write still had to revoke (R15). */
  formerDependentsRevoked = 0;
  clears = 0;
  /** Rights to load that were granted, and that a write ended (R16). */
  loadRights = 0;
  loadsBeaten = 0;
  /** Transactions that reached their prepared state (R17). */
  transactionsPrepared = 0;
  /** Rights to load and prepared transactions that ended because their client was silent, or too slow. */
  holdsLapsed = 0;

  /** Changes by other programs that a feed reported, and times that a feed stopped being current (R18). */
  outsideWrites = 0;
  feedLapses = 0;
  /** Times that the proof of holding the store's lock ran out (R19). */
  tenureLapses = 0;

  /** Views published, and those among them that may have cost scattered keys (R20, R22). */
  views = 0;
  possibleLosses = 0;
  /** Changes to the lanes of an L2 on a ring (R21). */
  reroutes = 0;
  /** Replies that waited for a `sync` on every lane. */
  laneSweeps = 0;
  /** Pushes that came through a lane which their key has left. */
  strayPushes = 0;

  /** Keys of scattered caches that this L1 wrote and read as their primary (R22). */
  scatteredWrites = 0;
  scatteredReads = 0;
  /** Calls to another L1 that a request waits for. One may carry many keys. */
  peerCalls = 0;
  /** Reads whose value did not travel, and those answered with no call at all. */
  valuesSpared = 0;
  uncheckedReads = 0;
  /** Older copies that this L1 was told to drop. */
  copiesDropped = 0;
  /** Segments that it gathered as their new primary, and keys that a request made it gather ahead of their segment. */
  segmentsGathered = 0;
  keysGatheredEarly = 0;
  /** Keys that it sent out for a second copy, with no request waiting. */
  copiesRestored = 0;
  /** Times that it found itself out of the view, and forgot its keys. */
  expulsions = 0;
}
