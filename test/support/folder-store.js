// A store module, to be copied beside a cluster file. There, `<key>.row` is a value, `<key>.calls` lists the calls,
// and a call fails if `<key>.fail` exists and hangs while `<key>.hang` does.
import { appendFileSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';

const file = (key, kind) => new URL(`./${key}.${kind}`, import.meta.url);

async function enter(call, key) {
  appendFileSync(file(key, 'calls'), `${call}\n`);
  while (existsSync(file(key, 'hang'))) await delay(10);
  if (existsSync(file(key, 'fail'))) throw new Error(`the source refuses to ${call} ${key}`);
}

export default {
  async load(key) {
    await enter('load', key);
    return existsSync(file(key, 'row')) ? JSON.parse(readFileSync(file(key, 'row'), 'utf8')) : undefined;
  },
  async store(key, value) {
    await enter('store', key);
    writeFileSync(file(key, 'row'), JSON.stringify(value));
  },
  async delete(key) {
    await enter('delete', key);
    rmSync(file(key, 'row'), { force: true });
  },
};
