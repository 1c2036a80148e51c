import { describeMessage, type Item, type Mark, type Parcel } from '@tiercache/core';
import type { World } from '../world/world.ts';

/** Logs the world's events and messages, and gives what adds a line to that log. */
export function startTrace(world: World, trace: (line: string) => void, leases: boolean): (text: string) => void {
  const note = (text: string) => trace(`${world.scheduler.now.toFixed(1).padStart(9)}  ${text}`);
  const line = (from: string, to: string, type: string, details: string) =>
    note(`${`${from} > ${to}`.padEnd(17)} ${type.padEnd(10)} ${details}`);
  for (const [name, part] of Object.entries(world.plan)) trace(`${name} ${JSON.stringify(part)}`);
  world.note = (text) => note(`** ${text}`);
  world.onEvent.push(({ id }, { type, ...details }) => note(`${id}: ${type} ${JSON.stringify(details)}`));
  world.network.taps.push((step, from, to, message) => {
    if (step !== 'receive' || (!leases && (message.type === 'heartbeat' || message.type === 'grant'))) return;
    const { type, details } = describeMessage(message);
    line(from, to, type, details);
  });
  world.network.peerTaps.push((step, from, to, message) => {
    if (step === 'receive' && 'items' in message) line(from, to, 'parcel', describeParcel(message));
  });
  return note;
}

function describeParcel({ view, items, kept, drops, dropped, asks, verdicts, surveys, findings }: Parcel): string {
  const mark = ({ key, stamp }: Mark) => `${key}@${stamp}`;
  const copy = (item: Item) => `${mark(item)}=${item.entry.data || 'missing'}`;
  return [
    `view ${view}`,
    ...items.map((item) => `copy ${copy(item)}`),
    ...Object.entries({ kept, drop: drops, dropped }).flatMap(([name, all]) => all.map((it) => `${name} ${mark(it)}`)),
    ...asks.map(({ id, key, edit }) => `ask #${id} ${key}${edit ? `=${edit.data}${edit.retry ? ' again' : ''}` : ''}`),
    ...verdicts.map(({ id, version, refusal }) => `verdict #${id} ${refusal?.code ?? `v${version}`}`),
    ...surveys.map(({ id, segment, keys }) => `survey #${id} ${keys.join(' ') || `segment ${segment}`}`),
    ...findings.map(({ id, items: found }) => `finding #${id} ${found.map(copy).join(' ')}`),
  ].join(', ');
}
