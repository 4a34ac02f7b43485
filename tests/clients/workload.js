// Runs a client in rounds until SIGTERM, and then checks every round that was acknowledged.
// It prints `round N` after each round, and `error …` before it tries one again.

import { AssertionError } from "node:assert";
import { setTimeout as sleep } from "node:timers/promises";

const TIME_LIMIT_MS = 600_000;
const PAUSE_MS = 20;

export const seed = { host: "127.0.0.1", port: Number(process.argv[2]) };

/** @param {unknown} error */
export function report(error) {
  console.log(`error ${error}`);
}

/**
 * @param {(round: number) => Promise<void>} write
 * @param {(round: number) => Promise<void>} check
 * @returns {Promise<never>}
 */
export async function run(write, check) {
  let stopping = false;
  process.on("SIGTERM", () => (stopping = true));
  setTimeout(() => process.exit(1), TIME_LIMIT_MS);
  let rounds = 0;
  while (!stopping) {
    try {
      await write(rounds);
      await check(rounds);
      console.log(`round ${++rounds}`);
    } catch (error) {
      if (error instanceof AssertionError) throw error;
      report(error);
    }
    await sleep(PAUSE_MS);
  }
  for (let round = 0; round < rounds; round++) await check(round);
  process.exit(0);
}
