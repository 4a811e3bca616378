// BullMQ with no hash tag, so that its scripts build key names that lie on every shard.
// Usage: bullmq.mjs PORT
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const options = { connection: { host: "127.0.0.1", port: Number(process.argv[2]) } };
const queue = new Queue("work", options);
const flows = new FlowProducer(options);
const events = new QueueEvents("work", { ...options, lastEventId: "0" });

const handlers = {
  square: (job) => job.data.n ** 2,
  delayed: (job) => Date.now() - job.timestamp >= job.opts.delay,
  retried: (job) => {
    if (job.attemptsMade < 2) throw new Error("not yet");
    return job.attemptsMade;
  },
  failing: () => {
    throw new Error("never");
  },
  parent: async (job) => Object.values(await job.getChildrenValues()).sort(),
};
const workers = [1, 2].map(
  () => new Worker("work", async (job) => handlers[job.name](job), options),
);

const square = (n) => ({ name: "square", queueName: "work", data: { n } });
const flow = { name: "parent", queueName: "work", children: [square(2), square(3)] };
const jobs = [
  ...(await queue.addBulk([1, 2, 3, 4, 5].map(square))),
  await queue.add("square", { n: 6 }, { priority: 3 }),
  await queue.add("delayed", {}, { delay: 300 }),
  await queue.add("retried", {}, { attempts: 3, backoff: { type: "exponential", delay: 50 } }),
  await queue.add("failing", {}, { attempts: 2 }),
  (await flows.add(flow)).job,
];
for (const job of jobs) {
  const result = await job.waitUntilFinished(events).catch((error) => error.message);
  const { attemptsMade } = await queue.getJob(job.id);
  console.log(job.name, result, await job.getState(), attemptsMade);
}
console.log(await queue.getJobCounts(), await queue.getWorkersCount());

await Promise.all([...workers, flows, events].map((part) => part.close()));
await queue.obliterate();
console.log(await queue.getJobCountByTypes());
await queue.close();
