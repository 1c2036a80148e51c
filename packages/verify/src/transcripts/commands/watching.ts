/** The commands that let time pass, and those that look at the cluster. */
import { type Key, MISSING } from '@tiercache/core';
import type { Machine } from '../../sim/world/machine.ts';
import { spell, spellKey } from '../log.ts';
import type { Command, Stage } from '../stage.ts';

export const WATCHING: Record<string, Command> = {
  wait(stage, line) {
    if (line.peek()) {
      stage.world.scheduler.run(line.duration());
    } else {
      stage.runUntil('every call has ended', () => stage.calls.size === 0);
      stage.settle();
    }
  },

  until(stage, line) {
    const verbs = { sends: 'sends', gets: 'gets' };
    const event = `${stage.machine(line).id} ${line.choice('a verb', verbs)} ${line.word('a type of message')}`;
    stage.happened.clear();
    stage.runUntil(event, () => stage.happened.has(event));
  },

  log({ log }, line) {
    for (const word of line.rest()) {
      if (word.startsWith('-')) log.hidden.add(word.slice(1));
      else if (!word.startsWith('+') || !log.hidden.delete(word.slice(1)))
        throw new Error(`"${word}" is neither -type, nor +type for a type that is hidden`);
    }
  },

  show(stage, line) {
    const key = line.key();
    const outcome = stage.world.machines.map((machine) => `${machine.id}=${stateOf(stage, machine, key)}`).join(' ');
    stage.log.note(`key ${spellKey(key)}`, outcome);
    line.expectation().check(outcome);
  },

  watch(stage, line) {
    const { id, session, seen } = stage.caller(line);
    const key = line.key();
    const events: string[] = [];
    seen.set(key, events);
    session.watch(key, (event) => {
      const text = event.type === 'failure' ? event.code : spell(event.entry) + (event.gap ? '(gap)' : '');
      events.push(text);
      stage.log.note(id, `watch ${spellKey(key)} => ${text}`);
    });
    stage.runUntil('the watch reports', () => events.length > 0);
    stage.settle();
  },

  seen(stage, line) {
    const { id, seen } = stage.caller(line);
    const key = line.key();
    const events = seen.get(key);
    if (!events) throw new Error(`${id} does not watch ${spellKey(key)}`);
    line.expectation().check(events.join(','));
  },

  status(stage, line) {
    const { id, route, leaseMs, tables, counters, lanes, view } = stage.life(line).core.status();
    const facts = {
      parent: route[0]?.id ?? 'none',
      leased: leaseMs > 0 ? 'yes' : 'no',
      lanes: lanes?.join(',') ?? 'none',
      members: view?.members.map((member) => member.id).join(',') ?? 'none',
      ...tables,
      ...counters,
    };
    const expectation = line.expectation();
    const asked = Object.entries(facts).filter(([name]) => expectation.mentions(name));
    const outcome = asked.map(([name, value]) => `${name}=${value}`).join(' ');
    stage.log.note(id, outcome);
    expectation.check(outcome);
  },
};

function stateOf({ world }: Stage, { plan, cache }: Machine, key: Key): string {
  if (plan.role === 'database') return spell(world.disk.entries.get(key) ?? MISSING);
  if (!cache) return 'down';
  const copy = cache.copy(key);
  if (!copy) return 'none';
  return spell(copy.entry) + (copy.state === 'live' ? '' : `(${copy.state})`);
}
