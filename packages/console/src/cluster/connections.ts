import type { ClusterConfig, ConsoleConfig } from '@tiercache/server/config';
import { credentialsOf, Gate, type Principal } from '@tiercache/server/security';
import type { Credentials } from '@tiercache/transport';
import type { FastifyRequest } from 'fastify';
import { Endpoints } from './endpoints.ts';
import { StatusCollector } from './status-collector.ts';

export interface TokenConnections {
  readonly principal: Principal;
  readonly collector: StatusCollector;
  readonly endpoints: Endpoints;
}

/** The console has no authority of its own: each token has its own connections to the nodes, made with that token. */
export class ConnectionsByToken {
  readonly #gate: Gate;
  readonly #tls: Credentials['tls'];
  /** Only the cluster file's tokens pass the gate, which bounds this. */
  readonly #byToken = new Map<string | undefined, TokenConnections>();

  constructor(
    private readonly cluster: ClusterConfig,
    config: ConsoleConfig,
  ) {
    this.#gate = Gate.of(cluster);
    this.#tls = credentialsOf(cluster, config).tls;
  }

  of({ headers }: FastifyRequest): TokenConnections {
    const principal = this.#gate.identify(headers.authorization);
    const known = this.#byToken.get(principal.token);
    if (known) return known;
    const credentials = { token: principal.token, tls: this.#tls };
    const connections = {
      principal,
      collector: new StatusCollector(this.cluster, credentials),
      endpoints: new Endpoints(this.cluster, credentials),
    };
    this.#byToken.set(principal.token, connections);
    return connections;
  }

  /** Has every visitor take note that the console has just changed a node's faults, and of the node if it has crashed. */
  noteFault(crashed?: string): void {
    for (const { collector, endpoints } of this.#byToken.values()) {
      collector.invalidate();
      if (crashed !== undefined) endpoints.putLast(crashed);
    }
  }

  close(): void {
    for (const { collector, endpoints } of this.#byToken.values()) {
      collector.tree.close();
      endpoints.close();
    }
  }
}
