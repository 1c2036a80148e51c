/** One node of the cluster in this process: its present life, and the crashes, recoveries and standing by between lives. */
import {
  type Accept,
  assert,
  type CacheHost,
  type DownMessage,
  formatDuration,
  type Heard,
  type Link,
  type LinkHandler,
  type Parcel,
  TiercacheError,
} from '@tiercache/core';
import { within } from '@tiercache/stores/within';
import { type Credentials, openConnection, systemHost } from '@tiercache/transport';
import { openPeerConnection } from '@tiercache/transport/peers';
import { type ClusterConfig, hasStandby, isOnRing, type NodeConfig, scatteredCaches } from './config/index.ts';
import { type AcceptOf, type Dialect, type DialOf, PEERS, TREE } from './dialects.ts';
import { FaultInjector } from './faults/injector.ts';
import { CacheLife, DatabaseLife, type Life } from './life.ts';
import { eventLogger } from './logs/events.ts';
import type { Log } from './logs/logger.ts';
import { MessageLog } from './logs/messages.ts';
import { Edge } from './metrics/edge.ts';
import { loadPolicies, type Policies } from './modules/index.ts';
import { OpenLinks } from './open-links.ts';
import type { NodeHost } from './scaling.ts';
import { credentialsOf, Gate } from './security/index.ts';
import { loggingRefusals } from './security/refusals.ts';
import { Standby } from './standby.ts';

/** Beyond the lease that a goodbye may have to outwait: room for unary calls and commits to finish. */
const LEAVE_SLACK_MS = 2000;

/** Older nodes ignore the close code, and recognize a standby's refusal by these words, so they must not change. */
const STANDING_BY = 'is standing by';

interface Connection<Out> {
  readonly link: Link<Out>;
  readonly freed: Promise<unknown>;
}

type Open<In, Out> = (address: string, handler: LinkHandler<In>, credentials: Credentials) => Connection<Out>;

export class HostedNode {
  /** Absent unless the cluster file allows faults, so that no other cluster pays for them. */
  readonly faults: FaultInjector | undefined;
  readonly edge: Edge;
  readonly gate: Gate;
  readonly accept: Accept;
  /** Whether this is an L1 with scattered caches. No other node serves `acceptPeer`. */
  readonly hasPeers: boolean;
  readonly acceptPeer: AcceptOf<Parcel, Heard>;
  /** Resolves with the cause if the node has no life, and will not get one by itself. */
  readonly failed: Promise<unknown>;
  readonly #host: NodeHost;
  readonly #credentials: Credentials;
  readonly #connections = new Set<Connection<never>>();
  readonly #leaving = new AbortController();
  readonly #children = new OpenLinks();
  /** Whether this is one of two database nodes. */
  readonly #takesTurns: boolean;
  #life: Life | undefined;
  #standby: Standby | undefined;
  #fail: (error: unknown) => void = () => {};
  #recoverTimer: NodeJS.Timeout | undefined;
  /** Openings and closings of the store, which must not overlap. Never rejects. */
  #transitions: Promise<unknown> = Promise.resolve();

  constructor(
    readonly cluster: ClusterConfig,
    readonly config: NodeConfig,
    readonly log: Log,
  ) {
    this.gate = Gate.of(cluster);
    this.#credentials = credentialsOf(cluster, config);
    this.#takesTurns = config.role === 'database' && hasStandby(cluster);
    this.hasPeers = config.role === 'l1' && scatteredCaches(cluster).size > 0;
    this.failed = new Promise((resolve) => {
      this.#fail = resolve;
    });
    const host = systemHost(loggingRefusals(log, eventLogger(log, cluster.nodes, isOnRing(cluster, config))));
    this.faults = cluster.faults ? this.#newInjector(host) : undefined;
    const ids = new Map([...cluster.nodes.values()].map(({ address, id }) => [address, id]));
    this.edge = new Edge(config.id, ids);
    const { faults, edge } = this;
    const dialing = <M, In extends M, Out extends M>(open: Open<In, Out>, dialect: Dialect<M>) => {
      const dial = this.#tracked(open);
      return new MessageLog(log, dialect).wrapDial(faults?.wrapDial(dial, dialect) ?? dial, (at) => ids.get(at) ?? at);
    };
    const accepting = <M, In extends M, Out extends M>(accept: AcceptOf<In, Out>, dialect: Dialect<M>) => {
      const logged = new MessageLog(log, dialect).wrapAccept(accept);
      return faults?.wrapAccept(logged, dialect) ?? logged;
    };
    this.#host = {
      ...host,
      dial: edge.wrapDial(dialing(openConnection, TREE)),
      dialPeer: edge.wrapDialPeer(dialing(openPeerConnection, PEERS)),
      soon: (work) => queueMicrotask(work),
      observe: (name, ms) => edge.meters[name].observe(ms),
    };
    this.acceptPeer = this.#unlessRefusing(
      accepting((link: Link<Heard>) => {
        assert(this.#life instanceof CacheLife && this.#life.scattered, 'only a running L1 accepts its peers');
        return edge.acceptPeer(link, this.#life.scattered);
      }, PEERS),
    );
    const guarded: Accept = accepting((link: Link<DownMessage>) => {
      assert(this.#life, 'only a running node accepts links');
      return edge.accept(link, this.#life.core);
    }, TREE);
    this.accept = this.#unlessRefusing(this.#takesTurns ? this.#children.track(guarded) : guarded);
  }

  /** Absent in crash mode, and while standing by. */
  get life(): Life | undefined {
    return this.#life;
  }

  get stopping(): boolean {
    return this.#leaving.signal.aborted;
  }

  get standingBy(): boolean {
    return this.#takesTurns && !this.#life && !this.stopping && !this.faults?.crashed;
  }

  get serving(): boolean {
    return !this.stopping && this.#life?.core.serving === true;
  }

  /** One of two database nodes starts as a standby, and does not wait for its turn here. */
  async start(signal?: AbortSignal): Promise<void> {
    if (this.#takesTurns) this.#standBy();
    else if (this.config.role === 'database') this.#adopt(await this.#openDatabase(signal));
    else this.#life = new CacheLife(this.cluster, this.config, await this.#policies(), this.#host, this.edge);
  }

  tick(): void {
    this.edge.meters.tick();
    this.faults?.tick();
    this.#life?.tick();
  }

  /** Tells whether the node was in crash mode. If the store does not open, it stays so. */
  recover(): Promise<boolean> {
    clearTimeout(this.#recoverTimer);
    return this.#inTurn(async () => {
      if (this.stopping) throw this.stoppingError();
      this.faults?.disarm();
      if (!this.faults?.crashed) return false;
      await this.start(this.#leaving.signal);
      this.faults.endCrash(`${this.config.id} has restarted`);
      this.log.write('warn', { type: 'recover', message: 'left crash mode' });
      return true;
    });
  }

  /** Needs `tick` to go on until it resolves. */
  async leave(): Promise<void> {
    this.#leaving.abort();
    clearTimeout(this.#recoverTimer);
    this.#standby?.cancel();
    await this.#transitions;
    this.faults?.disarm();
    if (this.faults?.crashed) this.faults.endCrash(`${this.config.id} has stopped`);
    if (this.#life && !(await within(this.cluster.settings.leaseMs + LEAVE_SLACK_MS, this.#life.leave()))) {
      this.log.write('warn', { type: 'stop', message: 'the goodbye took too long, and was cut short' });
    }
  }

  /** Ends the links to parents and peers. Resolves once what was sent on them, a goodbye above all, has left the process. */
  async hangUp(): Promise<void> {
    for (const { link } of this.#connections) link.close();
    await Promise.all([...this.#connections].map(({ freed }) => freed));
  }

  close(): Promise<void> {
    const life = this.#life;
    const cancelled = this.#standby?.cancel();
    this.#life = undefined;
    this.#standby = undefined;
    this.edge.meters.childLinks.clear();
    return this.#inTurn(async () => {
      await cancelled;
      if (life instanceof DatabaseLife) await life.close();
    });
  }

  stoppingError(): TiercacheError {
    return new TiercacheError('UNAVAILABLE', `${this.config.id} is shutting down`);
  }

  standbyError(): TiercacheError {
    return new TiercacheError('UNAVAILABLE', `${this.config.id} ${STANDING_BY}: ask the active database`);
  }

  #tracked<In, Out>(open: Open<In, Out>): DialOf<In, Out> {
    return (address, handler) => {
      const connection = open(address, handler, this.#credentials);
      this.#connections.add(connection);
      connection.freed.then(() => this.#connections.delete(connection));
      return connection.link;
    };
  }

  #policies(): Promise<Policies> {
    return loadPolicies(this.cluster, this.config, this.log);
  }

  async #openDatabase(signal: AbortSignal | undefined): Promise<DatabaseLife> {
    const { cluster, config, log } = this;
    return DatabaseLife.open(cluster, config, await this.#policies(), this.#host, { log, signal });
  }

  #standBy(): void {
    this.#standby = new Standby({
      log: this.log,
      open: (signal) => this.#openDatabase(signal),
      onActive: (life) => {
        this.log.write('info', { type: 'active', message: 'has the lock, and is the active database now' });
        this.#adopt(life);
      },
      onFailure: this.#fail,
    });
  }

  #adopt(life: DatabaseLife): void {
    this.#life = life;
    life.store.deposed.then(() => this.#life === life && !this.stopping && this.#onDeposed());
  }

  #onDeposed(): void {
    const message = 'another database node has taken over';
    if (!this.#takesTurns) {
      this.#fail(new TiercacheError('UNAVAILABLE', `${message}; two clusters in one database each need a "schema"`));
      return;
    }
    this.log.write('warn', { type: 'deposed', message: `${message}, so this one stands by` });
    this.close().catch(({ message }: Error) => this.log.write('error', { type: 'deposed', message }));
    this.#children.closeAll(`${this.config.id} ${STANDING_BY}`, 'STANDING_BY');
    this.#inTurn(async () => this.standingBy && this.#standBy());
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

  #unlessRefusing<In, Out>(accept: AcceptOf<In, Out>): AcceptOf<In, Out> {
    const { id, role } = this.config;
    return (link) => {
      if (role !== 'client' && (this.#life || this.faults?.crashed)) return accept(link);
      if (role === 'client') link.close(`${id} is a client node, which accepts no links: use an L2`);
      else if (this.standingBy) link.close(`${id} ${STANDING_BY}`, 'STANDING_BY');
      else link.close(`${id} has stopped`);
      return { onMessage() {}, onClose() {} };
    };
  }

  #inTurn<T>(transition: () => Promise<T>): Promise<T> {
    const result = this.#transitions.then(transition);
    this.#transitions = result.catch(() => {});
    return result;
  }
}
