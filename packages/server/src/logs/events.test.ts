import { expect, test } from 'vitest';
import { eventLogger } from './events.ts';

test('a standby that refuses links is worth a warning only while the node has no parent', () => {
  const levels = [];
  const report = eventLogger({ write: (level, { type }) => type === 'dial-failed' && levels.push(level) }, new Map());
  const refused = { type: 'dial-failed', address: 'db:1', reason: 'not now', code: 'STANDING_BY', attempts: 8 };
  report(refused);
  report({ type: 'attached', address: 'db-2:1', parent: { id: 'db-2', role: 'database' } });
  report(refused);
  report({ ...refused, reason: 'connection refused', code: undefined });
  report({ type: 'detached', address: 'db-2:1', reason: 'no heartbeat' });
  report(refused);
  expect(levels).toEqual(['warn', 'debug', 'warn', 'warn']);
});

test('an L2 on a ring logs its ring links in one line, and a possible loss is an error', () => {
  const lines = [];
  const log = { write: (level, { message }) => level !== 'debug' && lines.push(`${level} ${message}`) };
  const report = eventLogger(log, new Map(), true);
  const lanes = Array.from({ length: 50 }, (_, i) => `l1-${i + 1}`);
  for (const id of lanes) report({ type: 'attached', address: `${id}:1`, parent: { id, role: 'l1' } });
  report({ type: 'rerouted', lanes, movedKeys: 3 });
  report({ type: 'possible-loss', lost: ['l1-1', 'l1-2'] });
  expect(lines).toEqual([
    expect.stringMatching(/^info keys now go to l1-1, .* l1-12 and 38 more; 3 /),
    expect.stringMatching(/^error .*may have lost writes.*l1-1, l1-2/),
  ]);
});
