/** The commands that let time pass, and those that look at the cluster. */
import { type Key, MISSING } from '@tiercache/core';
import type { Machine } from '../../sim/world/machine.ts';
import type { TranscriptCluster, TranscriptCommand } from '../cluster.ts';
import { formatKey, formatValue } from '../log.ts';

export const OBSERVATION: Record<string, TranscriptCommand> = {
  wait(cluster, line) {
    if (line.peek()) {
      cluster.world.scheduler.run(line.duration());
    } else {
      cluster.runUntil('every call has ended', () => cluster.calls.size === 0);
      cluster.settle();
    }
  },

  until(cluster, line) {
    const verbs = { sends: 'sends', gets: 'gets' };
    const event = `${cluster.machine(line).id} ${line.choice('a verb', verbs)} ${line.word('a type of message')}`;
    cluster.happened.clear();
    cluster.runUntil(event, () => cluster.happened.has(event));
  },

  log({ log }, line) {
    for (const word of line.rest()) {
      if (word.startsWith('-')) log.hidden.add(word.slice(1));
      else if (!word.startsWith('+') || !log.hidden.delete(word.slice(1)))
        throw new Error(`"${word}" is neither -type, nor +type for a type that is hidden`);
    }
  },

  show(cluster, line) {
    const key = line.key();
    const outcome = cluster.world.machines
      .map((machine) => `${machine.id}=${stateOf(cluster, machine, key)}`)
      .join(' ');
    cluster.log.note(`key ${formatKey(key)}`, outcome);
    line.expectation().check(outcome);
  },

  watch(cluster, line) {
    const { id, session, seen } = cluster.caller(line);
    const key = line.key();
    const events: string[] = [];
    seen.set(key, events);
    session.watch(key, (event) => {
      const text = event.type === 'failure' ? event.code : formatValue(event.entry) + (event.gap ? '(gap)' : '');
      events.push(text);
      cluster.log.note(id, `watch ${formatKey(key)} => ${text}`);
    });
    cluster.runUntil('the watch reports', () => events.length > 0);
    cluster.settle();
  },

  seen(cluster, line) {
    const { id, seen } = cluster.caller(line);
    const key = line.key();
    const events = seen.get(key);
    if (!events) throw new Error(`${id} does not watch ${formatKey(key)}`);
    line.expectation().check(events.join(','));
  },

  status(cluster, line) {
    const { id, route, leaseMs, tables, counters, lanes, view } = cluster.incarnation(line).core.status();
    const facts = {
      parent: route[0]?.id ?? 'none',
      leased: leaseMs > 0 ? 'yes' : 'no',
      lanes: lanes?.join(',') ?? 'none',
      members: view?.members.map((member) => member.id).join(',') ?? 'none',
      ...tables,
      ...counters,
    };
    const expectation = line.expectation();
    const mentioned = Object.entries(facts).filter(([name]) => expectation.mentions(name));
    const outcome = mentioned.map(([name, value]) => `${name}=${value}`).join(' ');
    cluster.log.note(id, outcome);
    expectation.check(outcome);
  },
};

function stateOf({ world }: TranscriptCluster, { plan, cache }: Machine, key: Key): string {
  if (plan.role === 'database') return formatValue(world.disk.entries.get(key) ?? MISSING);
  if (!cache) return 'down';
  const copy = cache.copy(key);
  if (!copy) return 'none';
  return formatValue(copy.entry) + (copy.state === 'live' ? '' : `(${copy.state})`);
}
