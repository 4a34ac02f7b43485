// A BullMQ queue and its worker. A round is one job, which must complete with its result.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import { Cluster } from "ioredis";
import { report, run, seed } from "./workload.js";

const NAME = "{jobs}";
const connect = () =>
  new Cluster([seed], { slotsRefreshTimeout: 30_000, redisOptions: { maxRetriesPerRequest: null } });

const queue = new Queue(NAME, { connection: connect() }).on("error", report);
new Worker(NAME, async (job) => 2 * job.data.round, { connection: connect() }).on("error", report);

await run(
  async (round) => {
    // Every third job is delayed, so that the worker also waits on the queue's sorted sets.
    await queue.add("double", { round }, { jobId: `job-${round}`, delay: round % 3 ? 0 : 10 });
    while ((await queue.getJobState(`job-${round}`)) !== "completed") await sleep(10);
  },
  async (round) => {
    assert.equal((await queue.getJob(`job-${round}`))?.returnvalue, 2 * round);
  },
);
