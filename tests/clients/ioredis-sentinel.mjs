// ioredis in Sentinel mode: writes until its input closes, and prints lines for check_history.py.
// Usage: ioredis-sentinel.mjs NAME USER PASSWORD LISTS TIMEOUT_MS SENTINEL_HOST SENTINEL_PORT...
import { setTimeout } from "node:timers/promises";
import Redis from "ioredis";

const [name, username, password, lists, timeout, host, ...ports] = process.argv.slice(2);
const client = new Redis({
  name: "group",
  sentinels: ports.map((port) => ({ host, port: Number(port) })),
  username,
  password,
  connectTimeout: 1000,
  socketTimeout: Number(timeout),
  retryStrategy: () => 50,
  // Commands fail with their connection: a write that is sent again may take effect twice.
  maxRetriesPerRequest: 0,
  autoResendUnfulfilledCommands: false,
  enableOfflineQueue: false,
  reconnectOnError: (error) => error.message.startsWith("READONLY"),
});
// Failures show in the history.
client.on("error", () => {});

process.stdin.resume();
for (let n = 0; !process.stdin.readableEnded; n++) {
  const [value, key, start] = [`${name}:${n}`, `list:${n % lists}`, process.hrtime.bigint()];
  // WAIT speaks for its own connection only, and a pipeline keeps to one.
  const replies = await client.pipeline().rpush(key, value).wait(2, 200).exec();
  const failed = replies.some(([error]) => error);
  const outcome = replies.map(([, reply]) => (failed ? "-" : reply));
  console.log(["write", value, key, start, process.hrtime.bigint(), ...outcome].join(" "));
  await setTimeout(failed ? 50 : 5);
}
client.disconnect();
