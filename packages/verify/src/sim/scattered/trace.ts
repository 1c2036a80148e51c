import type { CopyId, KeyCopy, PeerBatch } from '@tiercache/core';
import { messageLine, traceWorld } from '../run.ts';
import type { World } from '../world/world.ts';

/** Like `traceWorld`, but also logs the plan and the peer batches between L1s. */
export function startTrace(world: World, trace: (line: string) => void, leases: boolean): (text: string) => void {
  const note = traceWorld(world, trace, leases);
  for (const [name, part] of Object.entries(world.plan)) trace(`${name} ${JSON.stringify(part)}`);
  world.network.peerTaps.push((step, from, to, message) => {
    if (step === 'receive' && 'copies' in message) note(messageLine(from, to, 'batch', describeBatch(message)));
  });
  return note;
}

function describeBatch({
  view,
  copies,
  stored,
  drops,
  dropped,
  requests,
  responses,
  transferRequests,
  transferChunks,
}: PeerBatch): string {
  const mark = ({ key, revision }: CopyId) => `${key}@${revision}`;
  const copy = (item: KeyCopy) => `${mark(item)}=${item.entry.data || 'missing'}`;
  return [
    `view ${view}`,
    ...copies.map((item) => `copy ${copy(item)}`),
    ...Object.entries({ kept: stored, drop: drops, dropped }).flatMap(([name, all]) =>
      all.map((it) => `${name} ${mark(it)}`),
    ),
    ...requests.map(
      ({ id, key, write }) => `request #${id} ${key}${write ? `=${write.data}${write.retry ? ' again' : ''}` : ''}`,
    ),
    ...responses.map(({ id, version, refusal }) => `response #${id} ${refusal?.code ?? `v${version}`}`),
    ...transferRequests.map(({ id, segment, keys }) => `transfer #${id} ${keys.join(' ') || `segment ${segment}`}`),
    ...transferChunks.map(({ id, copies: found }) => `chunk #${id} ${found.map(copy).join(' ')}`),
  ].join(', ');
}
