// Stands in for the application's own database: orders in memory, and a report on them that takes a while.
import { setTimeout as delay } from 'node:timers/promises';

const QUERY_MS = Number(process.env.QUERY_MS ?? 1000);

const orders = [];
let queries = 0;

export async function addOrder(product) {
  orders.push({ product });
}

/** `query` numbers the runs, which shows whether an answer came from the cache. */
export async function salesOf(product) {
  const result = { product, sold: orders.filter((order) => order.product === product).length, query: ++queries };
  await delay(QUERY_MS);
  return result;
}
