/** The commands of the tables behind the cache `table`, and of their stream. None lets time pass. */
import { parseValue } from '../line.ts';
import type { Command } from '../stage.ts';

export const SQL: Record<string, Command> = {
  sql({ world }, line) {
    const { tables } = world.disk;
    const delayMs = line.durationOption('visibleAfter');
    const row = tables.commit(line.key(), parseValue(line.word('a value')));
    if (delayMs === undefined) tables.reveal(row);
    else world.scheduler.after(delayMs, () => tables.reveal(row));
  },
  'stall-stream'({ world }) {
    world.disk.weather.stalled = true;
  },
  'break-stream': ({ world }) => world.disk.weather.break(),
};
