// A cluster client of Node.js: answers the requests of tests/suite/cluster_clients.rs, one a line.
// Usage: cluster.mjs PORT ioredis|node-redis|bullmq
import { createInterface } from "node:readline";

const [host, port, library] = ["127.0.0.1", Number(process.argv[2]), process.argv[3]];
const lua = "return redis.call('MGET', unpack(KEYS))";
const keysOf = (tag) => ["n", "a", "b"].map((name) => `{${tag}}${library}:${name}`);
// Failures that matter show in the answers.
const quiet = (emitter) => emitter.on("error", () => {});

async function collect(batches) {
  const keys = [];
  for await (const batch of batches) keys.push(...batch);
  return keys;
}

async function connectIoredis() {
  const { Cluster } = await import("ioredis");
  return quiet(new Cluster([{ host, port }]));
}

async function ioredis() {
  const client = await connectIoredis();
  client.defineCommand("read", { numberOfKeys: 2, lua });
  return {
    async count(tag) {
      const [counter, a, b] = keysOf(tag);
      const number = await client.incr(counter);
      await client.mset(a, number, b, number);
      const piped = await client.pipeline().get(counter).get(a).exec();
      for (const [error] of piped) if (error) throw error;
      return [number, ...(await client.read(a, b)), ...piped.map(([, value]) => value)];
    },
    async scan(match) {
      const scans = client.nodes("master").map((node) => collect(node.scanStream({ match })));
      return (await Promise.all(scans)).flat();
    },
  };
}

async function nodeRedis() {
  const { createCluster } = await import("redis");
  const client = await quiet(createCluster({ rootNodes: [{ socket: { host, port } }] })).connect();
  return {
    async count(tag) {
      const [counter, a, b] = keysOf(tag);
      const number = String(await client.incr(counter));
      await client.mSet({ [a]: number, [b]: number });
      const piped = await client.multi().get(counter).get(a).execAsPipeline();
      return [number, ...(await client.eval(lua, { keys: [a, b] })), ...piped];
    },
    async scan(MATCH) {
      const keys = [];
      let cursor = "0";
      do {
        const reply = await client.scan(cursor, { MATCH });
        keys.push(...reply.keys);
        cursor = reply.cursor;
      } while (cursor !== "0");
      return keys;
    },
  };
}

// Each tag has a queue, whose counter is that of its job ids.
async function bullmq() {
  const { Queue, QueueEvents, Worker } = await import("bullmq");
  const [connection, queues] = [await connectIoredis(), {}];
  // waitUntilFinished lets the failure of its own poll escape, and then times out.
  process.on("unhandledRejection", (error) => console.error(`bullmq: ${error}`));
  const open = (options) => ({
    timeouts: 0,
    queue: quiet(new Queue("work", options)),
    events: quiet(new QueueEvents("work", { ...options, lastEventId: "0" })),
    worker: quiet(new Worker("work", async (job) => job.id, options)),
  });
  return {
    async count(tag) {
      queues[tag] ??= open({ connection, prefix: `{${tag}}` });
      const parts = queues[tag];
      const job = await parts.queue.add("echo", {});
      try {
        // A job that is lost with its primary never finishes.
        const result = await job.waitUntilFinished(parts.events, 3000);
        parts.timeouts = 0;
        return [job.id, result];
      } catch (error) {
        // A worker that has reset its blocking connection during CLUSTERDOWN stays idle, on Valkey too.
        if (++parts.timeouts === 2) delete queues[tag];
        throw error;
      }
    },
  };
}

// Even in the middle of a request, which may be waiting for a cluster that has gone.
process.stdin.on("end", () => process.exit());
const client = await { ioredis, "node-redis": nodeRedis, bullmq }[library]();
for await (const line of createInterface({ input: process.stdin })) {
  const [verb, argument] = line.split(" ");
  const words = await client[verb](argument).catch((error) => [
    "error",
    JSON.stringify(`${error}`),
  ]);
  console.log(words.map(String).join(" "));
}
