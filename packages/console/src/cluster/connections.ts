import type { ClusterConfig, ConsoleConfig } from '@tiercache/server/config';
import { Authenticator, credentialsOf, type Principal } from '@tiercache/server/security';
import type { Credentials } from '@tiercache/transport';
import type { FastifyRequest } from 'fastify';
import { Endpoints } from './endpoints.ts';
import { StatusCollector } from './status-collector.ts';

export interface TokenConnections {
  readonly principal: Principal;
  readonly collector: StatusCollector;
  readonly endpoints: Endpoints;
}

/**
 * The console has no credentials of its own. It keeps separate connections to the nodes for each token, made with that
 * token, so a caller can do no more through the console than it could directly.
 */
export class ConnectionsByToken {
  readonly #authenticator: Authenticator;
  readonly #tls: Credentials['tls'];
  /** This map is bounded, because the gate accepts only the tokens in the cluster file. */
  readonly #byToken = new Map<string | undefined, TokenConnections>();

  constructor(
    private readonly cluster: ClusterConfig,
    config: ConsoleConfig,
  ) {
    this.#authenticator = Authenticator.of(cluster);
    this.#tls = credentialsOf(cluster, config).tls;
  }

  of({ headers }: FastifyRequest): TokenConnections {
    const principal = this.#authenticator.identify(headers.authorization);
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

  /** Call after changing a node's faults. Drops every shared status snapshot, and tries a `crashed` node last. */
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
