import { expect, test } from 'vitest';
import { Context } from '../context.ts';
import { RingLink } from './ring-link.ts';
import { chooseLinks, RoutingTable } from './routing-table.ts';

const SETTINGS = { leaseMs: 200, heartbeatMs: 20, suspectAfterMs: 60, recovery: 'flush' };

test('an L1 stays on the ring while its lease is renewed, even if that lease has lapsed at every tick (R21)', () => {
  const host = { ms: 0, now: () => host.ms };
  const context = new Context({ id: 'l2', role: 'l2' }, host, { settings: SETTINGS });
  const [short, long, database] = ['short', 'long', ''].map(
    (id) => new RingLink(context, id, 1, { attached: true, leaseEnd: -Infinity }, {}),
  );
  let routing = new RoutingTable([database], 0);
  function tick(renewed) {
    for (const link of renewed) link.uplink.leaseEnd = host.ms + (link === short ? 15 : SETTINGS.leaseMs);
    host.ms += SETTINGS.heartbeatMs;
    context.tick();
    routing = new RoutingTable(chooseLinks(context, [short, long], database, routing), 4);
    return routing.links.map(({ id }) => id);
  }

  for (let i = 0; i < 2; i++) tick([short, long, database]);
  for (let i = 0; i < 10; i++) {
    expect(tick([short, long, database])).toEqual(['short', 'long']);
    expect(tick([long, database])).toEqual(['short', 'long']);
  }
  expect(tick([long, database])).toEqual(['long']);
});
