import type { Role, TiercacheError } from '@tiercache/core';
import type { AdminClient, AdminStatus } from '@tiercache/transport/services';

export interface TreeNode {
  readonly id: string;
  readonly role: Role;
  /** As configured, whatever failovers have happened since. */
  readonly parent: string | undefined;
  readonly addresses: readonly string[];
}

export interface ReachableNode {
  readonly up: true;
  readonly node: TreeNode;
  readonly address: string;
  readonly admin: AdminClient;
  readonly status: AdminStatus;
}

export interface UnreachableNode {
  readonly up: false;
  readonly node: TreeNode;
  readonly reason: string;
  /** Set if the node answered, but rejected our credentials. */
  readonly authError?: TiercacheError | undefined;
}

/** The result of asking one node for its status. */
export type Probe = ReachableNode | UnreachableNode;
