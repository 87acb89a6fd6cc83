import { Queue, QueueEvents, Worker } from "bullmq";

// BullMQ's scripts touch many keys of a queue, so its name is a hash tag.
const name = "{squares}";
const options = { connection: { host: "127.0.0.1", port: Number(process.argv[2]) } };
const queue = new Queue(name, options);
const events = new QueueEvents(name, options);
await events.waitUntilReady();
const worker = new Worker(name, async (job) => job.data.n ** 2, options);

const jobs = await queue.addBulk(
  Array.from({ length: 20 }, (_, n) => ({ name: "square", data: { n }, opts: { delay: (n % 2) * 50 } })),
);
console.log(JSON.stringify(await Promise.all(jobs.map((job) => job.waitUntilFinished(events, 30_000)))));
await Promise.all([worker.close(), events.close(), queue.close()]);
