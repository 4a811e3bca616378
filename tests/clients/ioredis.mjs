// ioredis: pipelines, scripts, scans, pub/sub and reconnection. Usage: ioredis.mjs PORT
import { once } from "node:events";
import Redis from "ioredis";

const client = new Redis(Number(process.argv[2]), "127.0.0.1");
const other = client.duplicate();

console.log(await client.set("text", "Café", "EX", 1000), await client.getBuffer("text"));
console.log(await client.hset("hash", { a: 1, b: 2 }), await client.hgetall("hash"));
for (const batch of [client.pipeline(), client.multi()]) {
  const replies = await batch.incr("a").incr("hash").incr("b").mget("a", "b").exec();
  console.log(replies.map(([error, reply]) => error?.message ?? reply));
}

client.defineCommand("visit", {
  numberOfKeys: 1,
  lua: "return redis.call('INCR', KEYS[1] .. ':' .. ARGV[1])",
});
console.log(await Promise.all([1, 2, 3, 1, 2, 1].map((user) => client.visit("visits", user))));
await client.script("FLUSH");
console.log(await client.visit("visits", 1));

await client.mset(new Map(Array.from({ length: 1000 }, (_, n) => [`scan:${n}`, n])));
const pages = await client.scanStream({ match: "scan:*" }).toArray();
console.log(new Set(pages.flat()).size);

const id = await other.client("ID");
await other.subscribe("news");
console.log(await Promise.all([once(other, "message"), client.publish("news", "hello")]));

// The library subscribes again by itself, ahead of the PING.
console.log(await Promise.all([once(other, "ready"), client.client("KILL", "ID", id)]));
await other.ping();
console.log(await Promise.all([once(other, "message"), client.publish("news", "again")]));
console.log(await client.quit(), await other.quit());
