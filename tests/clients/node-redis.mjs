// node-redis: commands, transactions, scans and pub/sub. Usage: node-redis.mjs PORT
import { createClient } from "redis";

const client = await createClient({ url: `redis://127.0.0.1:${process.argv[2]}` }).connect();
const other = await client.duplicate().connect();

console.log(await client.set("text", "Café", { NX: true }), await client.mGet(["text", "absent"]));
console.log(await client.hSet("hash", { a: 1, b: 2 }), await client.hGetAll("hash"));
await client.zAdd("rank", { value: "a", score: 1.5 });
console.log(await client.zRangeWithScores("rank", 0, -1));
console.log(await client.incr("hash").catch((error) => error.message));
console.log(await Promise.all([other.blPop("list", 0), client.rPush("list", "x")]));

console.log(await client.multi().incr("a").incr("b").rename("a", "c").get("c").exec());
await client.watch("b");
await other.incr("b");
const overtaken = client.multi().incr("c");
console.log(await overtaken.exec().catch((error) => error.message));

await Promise.all(Array.from({ length: 1000 }, (_, n) => client.set(`scan:${n}`, n)));
const found = [];
for await (const keys of client.scanIterator({ MATCH: "scan:*" })) found.push(...keys);
console.log(new Set(found).size);

let hear;
const heard = new Promise((resolve) => {
  hear = (...message) => resolve(message);
});
await other.pSubscribe("n*", hear);
console.log(await client.publish("news", "hello"), await heard);
await Promise.all([client.close(), other.close()]);
