// ioredis in cluster mode.

import assert from "node:assert/strict";
import { Cluster } from "ioredis";
import { report, run, seed } from "./workload.js";

const client = new Cluster([seed], { slotsRefreshTimeout: 30_000 }).on("error", report);

await run(
  async (round) => {
    const list = `ioredis:list:${round}`;
    const replies = await client.multi().del(list).rpush(list, "a", round).exec();
    for (const [error] of replies ?? []) if (error) throw error;
    await client.hset(`ioredis:hash:${round}`, { field: round });
  },
  async (round) => {
    assert.deepEqual(await client.lrange(`ioredis:list:${round}`, 0, -1), ["a", `${round}`]);
    assert.equal(await client.hget(`ioredis:hash:${round}`, "field"), `${round}`);
  },
);
