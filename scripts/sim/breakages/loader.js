/** The client's side of `getOrLoad`: sharing a load among callers, fallbacks and stale values. */
export const LOADER = [
  {
    name: 'loader: a caller joins a load that has started',
    feature: 'loads',
    file: 'loading/leased-loads.ts',
    from: 'onStart: () => this.seal(request),',
    to: '',
  },
  {
    name: 'loader: a caller joins a fallback that has started',
    feature: 'loads',
    file: 'loading/load-coordinator.ts',
    from: 'latest && !latest.started',
    to: 'latest',
  },
  {
    name: 'loader: a caller gets a stale value without allowing one',
    feature: 'loads',
    file: 'loading/load-coordinator.ts',
    from: 'call.options.staleIfError ? this.staleValues.find(key) : undefined',
    to: 'this.staleValues.find(key)',
  },
  {
    name: 'loader: the values of one run go to the wrong keys',
    feature: 'loads',
    file: 'loading/loader-runner.ts',
    from: 'jobs[index]',
    to: 'jobs.at(-1 - index)',
  },
];
