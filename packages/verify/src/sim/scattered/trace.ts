import type { Item, Mark, Parcel } from '@tiercache/core';
import { messageLine, traceWorld } from '../run.ts';
import type { World } from '../world/world.ts';

/** Like `traceWorld`, but also logs the plan and the peer batches between L1s. */
export function startTrace(world: World, trace: (line: string) => void, leases: boolean): (text: string) => void {
  const note = traceWorld(world, trace, leases);
  for (const [name, part] of Object.entries(world.plan)) trace(`${name} ${JSON.stringify(part)}`);
  world.network.peerTaps.push((step, from, to, message) => {
    if (step === 'receive' && 'items' in message) note(messageLine(from, to, 'batch', describeBatch(message)));
  });
  return note;
}

function describeBatch({ view, items, kept, drops, dropped, asks, verdicts, surveys, findings }: Parcel): string {
  const mark = ({ key, stamp }: Mark) => `${key}@${stamp}`;
  const copy = (item: Item) => `${mark(item)}=${item.entry.data || 'missing'}`;
  return [
    `view ${view}`,
    ...items.map((item) => `copy ${copy(item)}`),
    ...Object.entries({ kept, drop: drops, dropped }).flatMap(([name, all]) => all.map((it) => `${name} ${mark(it)}`)),
    ...asks.map(
      ({ id, key, edit }) => `request #${id} ${key}${edit ? `=${edit.data}${edit.retry ? ' again' : ''}` : ''}`,
    ),
    ...verdicts.map(({ id, version, refusal }) => `response #${id} ${refusal?.code ?? `v${version}`}`),
    ...surveys.map(({ id, segment, keys }) => `transfer #${id} ${keys.join(' ') || `segment ${segment}`}`),
    ...findings.map(({ id, items: found }) => `chunk #${id} ${found.map(copy).join(' ')}`),
  ].join(', ');
}
