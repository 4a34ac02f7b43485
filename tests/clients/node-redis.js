// node-redis in cluster mode.

import assert from "node:assert/strict";
import { createCluster } from "redis";
import { report, run, seed } from "./workload.js";

const client = createCluster({ rootNodes: [{ socket: seed }] });
client.on("error", report);
await client.connect();

await run(
  async (round) => {
    await client.set(`node-redis:string:${round}`, round);
    await client.xAdd(`node-redis:stream:${round}`, "*", { round: `${round}` });
  },
  async (round) => {
    assert.equal(await client.get(`node-redis:string:${round}`), `${round}`);
    const entries = await client.xRange(`node-redis:stream:${round}`, "-", "+");
    assert.equal(entries?.[0]?.message.round, `${round}`);
  },
);
