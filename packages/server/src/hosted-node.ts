/** One node of the cluster in this process: its present life, and the crashes and recoveries between lives. */
import { type Accept, assert, type CacheHost, type Dial, formatDuration, TiercacheError } from '@tiercache/core';
import { type Connection, openConnection, systemHost } from '@tiercache/transport';
import type { ClusterConfig, NodeConfig } from './config/index.ts';
import { FaultInjector } from './faults/injector.ts';
import { CacheLife, DatabaseLife, type Life } from './life.ts';
import { eventLogger } from './logs/events.ts';
import type { Log } from './logs/logger.ts';
import { loggedAccept, loggedDial } from './logs/messages.ts';
import { loadPolicies } from './modules/index.ts';
import { within } from './within.ts';

/** Beyond the lease that a goodbye may have to outwait: room for unary calls and commits to finish. */
const LEAVE_SLACK_MS = 2000;

export class HostedNode {
  /** Absent unless the cluster file allows faults, so that no other cluster pays for them. */
  readonly faults: FaultInjector | undefined;
  readonly accept: Accept;
  readonly #host: CacheHost;
  readonly #connections = new Set<Connection>();
  #life: Life | undefined;
  #stopping = false;
  #recoverTimer: NodeJS.Timeout | undefined;
  /** Openings and closings of the store, which must not overlap. Never rejects. */
  #transitions: Promise<unknown> = Promise.resolve();

  constructor(
    readonly cluster: ClusterConfig,
    readonly config: NodeConfig,
    readonly log: Log,
  ) {
    const host = systemHost(eventLogger(log, cluster.nodes));
    this.faults = cluster.faults ? this.#newInjector(host) : undefined;
    const ids = new Map([...cluster.nodes.values()].map(({ address, id }) => [address, id]));
    const dial = loggedDial(this.faults?.wrapDial(this.#dial) ?? this.#dial, log, (at) => ids.get(at) ?? at);
    this.#host = { ...host, dial };
    const accept = loggedAccept((link) => {
      assert(this.#life, 'only a running node accepts links');
      return this.#life.core.accept(link);
    }, log);
    this.accept = this.#unlessRefusing(this.faults?.wrapAccept(accept) ?? accept);
  }

  /** Absent in crash mode. */
  get life(): Life | undefined {
    return this.#life;
  }

  get stopping(): boolean {
    return this.#stopping;
  }

  get serving(): boolean {
    return !this.#stopping && this.#life?.core.serving === true;
  }

  async start(): Promise<void> {
    this.#life = await this.#newLife();
  }

  tick(): void {
    this.faults?.tick();
    this.#life?.tick();
  }

  /** Tells whether the node was in crash mode. If the store does not open, it stays so. */
  recover(): Promise<boolean> {
    clearTimeout(this.#recoverTimer);
    return this.#inTurn(async () => {
      if (this.#stopping) throw this.stoppingError();
      this.faults?.disarm();
      if (!this.faults?.crashed) return false;
      this.#life = await this.#newLife();
      this.faults.endCrash(`${this.config.id} has restarted`);
      this.log.write('warn', { type: 'recover', message: 'left crash mode' });
      return true;
    });
  }

  /** Needs `tick` to go on until it resolves. */
  async leave(): Promise<void> {
    this.#stopping = true;
    clearTimeout(this.#recoverTimer);
    await this.#transitions;
    this.faults?.disarm();
    if (this.faults?.crashed) this.faults.endCrash(`${this.config.id} has stopped`);
    if (this.#life && !(await within(this.cluster.settings.leaseMs + LEAVE_SLACK_MS, this.#life.leave()))) {
      this.log.write('warn', { type: 'stop', message: 'the goodbye took too long, and was cut short' });
    }
  }

  /** Ends the links to parents. Resolves once what was sent on them, a goodbye above all, has left the process. */
  async hangUp(): Promise<void> {
    for (const { link } of this.#connections) link.close();
    await Promise.all([...this.#connections].map(({ freed }) => freed));
  }

  close(): Promise<void> {
    const life = this.#life;
    this.#life = undefined;
    return this.#inTurn(async () => {
      if (life instanceof DatabaseLife) await life.close();
    });
  }

  stoppingError(): TiercacheError {
    return new TiercacheError('UNAVAILABLE', `${this.config.id} is shutting down`);
  }

  readonly #dial: Dial = (address, handler) => {
    const connection = openConnection(address, handler);
    this.#connections.add(connection);
    connection.freed.then(() => this.#connections.delete(connection));
    return connection.link;
  };

  async #newLife(): Promise<Life> {
    const { cluster, config } = this;
    const policies = await loadPolicies(cluster, config, this.log);
    if (config.role === 'database') return DatabaseLife.open(cluster, config, policies, this.#host);
    return new CacheLife(cluster, config, policies, this.#host);
  }

  #newInjector(host: CacheHost): FaultInjector {
    return new FaultInjector({
      now: () => host.now(),
      onCrash: (recoverAfterMs, cause) => this.#onCrash(recoverAfterMs, cause),
      onOverflow: () =>
        this.log.write('warn', { type: 'delay', message: 'too much is held: letting it through early' }),
    });
  }

  #onCrash(recoverAfterMs: number, cause: string): void {
    const lasting = recoverAfterMs > 0 ? `, for ${formatDuration(recoverAfterMs)}` : '';
    this.log.write('warn', { type: 'crash', message: `entered crash mode ${cause}${lasting}` });
    const logFailure = ({ message }: Error) => this.log.write('error', { type: 'crash', message });
    this.close().catch(logFailure);
    clearTimeout(this.#recoverTimer);
    if (recoverAfterMs > 0) this.#recoverTimer = setTimeout(() => this.recover().catch(logFailure), recoverAfterMs);
  }

  #unlessRefusing(accept: Accept): Accept {
    const { id, role } = this.config;
    return (link) => {
      if (role !== 'client' && (this.#life || this.faults?.crashed)) return accept(link);
      link.close(role === 'client' ? `${id} is a client node, which accepts no links: use an L2` : `${id} has stopped`);
      return { onMessage() {}, onClose() {} };
    };
  }

  #inTurn<T>(transition: () => Promise<T>): Promise<T> {
    const result = this.#transitions.then(transition);
    this.#transitions = result.catch(() => {});
    return result;
  }
}
