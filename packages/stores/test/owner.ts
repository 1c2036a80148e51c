/** A process that owns a data folder, and answers a line of JSON with a line of JSON. */
import { writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { openWriter, text } from './writer.ts';

const [folder, uid] = process.argv.slice(1);
const say = (answer: unknown) => writeSync(1, `${JSON.stringify(answer)}\n`);

if (uid) process.setuid?.(Number(uid));
const writer = await openWriter(folder).catch(({ name, code, message }) => {
  say({ name, code, message });
  process.exit(0);
});
say('open');

/** Writes a rising count to a pair of keys, and tells of each success. */
async function churn(lane: number) {
  for (let count = 1; count <= 100_000; count++) {
    const pair = ['a', 'b'].map((half) => text(`${lane}${half}`, String(count).padEnd(lane * 300)));
    if (await writer.commit(pair, { client: `lane-${lane}`, seq: count, lowWatermark: count })) process.exit(1);
    say({ lane, count });
  }
}

for await (const line of createInterface(process.stdin)) {
  const [verb, name, amount] = JSON.parse(line);
  if (verb === 'write') say((await writer.commit([text(name, 'x'.repeat(amount))])) ?? 'written');
  if (verb === 'load') say((await writer.load(name)) ?? 'missing');
  if (verb === 'churn') for (let lane = 0; lane < amount; lane++) void churn(lane);
}
await writer.opened.close();
