import { expect, test } from 'vitest';
import { eventLogger, STANDING_BY } from './events.ts';

test('a standby that refuses links is worth a warning only while the node has no parent', () => {
  const levels = [];
  const report = eventLogger({ write: (level, { type }) => type === 'dial-failed' && levels.push(level) }, new Map());
  const refused = { type: 'dial-failed', address: 'db:1', reason: `db ${STANDING_BY}`, attempts: 8 };
  report(refused);
  report({ type: 'attached', address: 'db-2:1', parent: { id: 'db-2', role: 'database' } });
  report(refused);
  report({ ...refused, reason: 'connection refused' });
  report({ type: 'detached', address: 'db-2:1', reason: 'no heartbeat' });
  report(refused);
  expect(levels).toEqual(['warn', 'debug', 'warn', 'warn']);
});
