import { type ClusterConfig, parentAddresses } from '@tiercache/server/config';
import { TcpProxy } from './proxy.ts';

/** The way from a child to one of the parents that it may choose. */
export interface Route {
  readonly child: string;
  readonly parent: string;
  /** Whether the child takes it when all is well. */
  readonly home: boolean;
}

/** A proxy for each route, so that a fault can strike one link and spare the other links of both its ends. */
export class Network {
  readonly #proxies = new Map<Route, TcpProxy>();

  constructor(private readonly config: ClusterConfig) {}

  get routes(): Route[] {
    return [...this.#proxies.keys()];
  }

  async addNodes(): Promise<void> {
    for (const id of this.config.nodes.keys()) await this.addChild(id, parentAddresses(this.config, id));
  }

  /** Gives the addresses that the child is to dial in place of `parents`. */
  async addChild(child: string, parents: readonly string[]): Promise<string[]> {
    const addresses = [];
    for (const [index, target] of parents.entries()) {
      const parent = [...this.config.nodes.values()].find(({ address }) => address === target)?.id ?? target;
      const proxy = await TcpProxy.start(target);
      this.#proxies.set({ child, parent, home: index === 0 }, proxy);
      addresses.push(proxy.address);
    }
    return addresses;
  }

  viewOf(id: string): ClusterConfig {
    const nodes = new Map(this.config.nodes);
    for (const [{ child, parent }, { address }] of this.#proxies) {
      const node = nodes.get(parent);
      if (child === id && node) nodes.set(parent, { ...node, address });
    }
    return { ...this.config, nodes };
  }

  proxiesOf(routes: readonly Route[]): TcpProxy[] {
    return routes.flatMap((route) => this.#proxies.get(route) ?? []);
  }

  close(): void {
    for (const proxy of this.#proxies.values()) proxy.close();
  }
}
