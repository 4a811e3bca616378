// node-redis's own cache, read while writers race. Usage: node-redis-cache.mjs PORT
import { createClient } from "redis";

const url = `redis://127.0.0.1:${process.argv[2]}`;
const reader = await createClient({ url, RESP: 3, clientSideCache: {} }).connect();
const writers = await Promise.all([0, 1, 2].map(() => createClient({ url }).connect()));
const keys = Array.from({ length: 8 }, (_, n) => `key:${n}`);
const readAll = (client) => Promise.all(keys.map((key) => client.get(key)));

async function write(writer, offset) {
  for (let step = 0; step < 20; step++) {
    const [key, other] = [keys[(step + offset) % 8], keys[(3 * step + 1) % 8]];
    await (step % 5 === offset
      ? writer.multi().incr(key).rename(key, other).exec()
      : writer.incr(key));
  }
}

let stale = 0;
for (let round = 0; round < 40; round++) {
  let writing = true;
  const written = Promise.all(writers.map(write)).then(() => {
    writing = false;
  });
  while (writing) {
    await readAll(reader);
    await new Promise(setImmediate);
  }
  await written;
  // Every invalidation that is due comes ahead of this reply.
  await reader.ping();
  const [cached, truth] = [await readAll(reader), await readAll(writers[0])];
  stale += cached.filter((value, at) => value !== truth[at]).length;
}
const hits = reader.clientSideCache.stats().hitCount;
console.log(`stale: ${stale}, served from the cache: ${hits > 0}`);
await Promise.all([reader, ...writers].map((client) => client.close()));
