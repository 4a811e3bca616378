#!/usr/bin/env node
// Measures how many empty BullMQ jobs a second are added and finished on a server on loopback.
// scripts/benchmark runs it.
import { Queue, Worker } from "bullmq";

const BATCH = 500;
const [port, jobs = 50_000, concurrency = 100] = process.argv.slice(2).map(Number);
if (![port, jobs, concurrency].every((number) => Number.isInteger(number) && number > 0)) {
  console.error("usage: bullmq_rate.mjs PORT [JOBS [CONCURRENCY]]");
  process.exit(2);
}

function fail(error) {
  console.error(error.message);
  process.exit(1);
}

const name = `benchmark-${process.pid}`;
const connection = { host: "127.0.0.1", port };
const queue = new Queue(name, { connection }).on("error", fail);
const worker = new Worker(name, async () => {}, { connection, concurrency }).on("error", fail);
await Promise.all([queue.waitUntilReady(), worker.waitUntilReady()]);

const finished = new Promise((resolve) => {
  let count = 0;
  worker.on("completed", () => ++count === jobs && resolve());
});
const job = { name: "empty", data: {}, opts: { removeOnComplete: true } };
const start = performance.now();
for (let added = 0; added < jobs; added += BATCH) {
  await queue.addBulk(Array(Math.min(BATCH, jobs - added)).fill(job));
}
await finished;
const seconds = (performance.now() - start) / 1000;
console.log(jobs / seconds);

await worker.close();
await queue.obliterate();
await queue.close();
