/** The commands that act on the SQL table behind the cache `table`, and on its change stream. None lets time pass. */

import type { TranscriptCommand } from '../cluster.ts';
import { parseValue } from '../line.ts';

export const SQL: Record<string, TranscriptCommand> = {
  sql({ world }, line) {
    const { tables } = world.disk;
    const delayMs = line.durationOption('visibleAfter');
    const row = tables.commit(line.key(), parseValue(line.word('a value')));
    if (delayMs === undefined) tables.reveal(row);
    else world.scheduler.after(delayMs, () => tables.reveal(row));
  },
  'stall-stream'({ world }) {
    world.disk.streamConditions.stalled = true;
  },
  'break-stream': ({ world }) => world.disk.streamConditions.break(),
};
