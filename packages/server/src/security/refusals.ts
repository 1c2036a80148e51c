import type { NodeEvent } from '@tiercache/core';
import type { Log } from '../logs/logger.ts';

type Report = (event: NodeEvent) => void;

/**
 * Logs a parent's refusal of this node's credentials, and passes other events on. A refusal lasts until someone fixes
 * the configuration, so it is an error. Repeats are logged at debug level, because the node keeps dialling.
 */
export function loggingRefusals(log: Log, report: Report): Report {
  const reasons = new Map<string, string>();
  return (event) => {
    if (event.type === 'attached') reasons.delete(event.address);
    if (event.type !== 'dial-failed') return report(event);
    if (event.code !== 'UNAUTHENTICATED' && event.code !== 'FORBIDDEN') return report(event);
    const { address, reason } = event;
    const remedy = 'check that both have the same "tls" and "tokens", and the same values in their variables';
    const message = `no link to ${address}: ${reason}; ${remedy}. This node keeps trying`;
    log.write(reasons.get(address) === reason ? 'debug' : 'error', { type: 'refused', message });
    reasons.set(address, reason);
  };
}
