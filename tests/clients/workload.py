"""Runs a client in rounds until SIGTERM, and then checks every round that was acknowledged.

It prints `round N` after each round, and `error …` before it tries one again.
"""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable

HOST = "127.0.0.1"
TIME_LIMIT_SECONDS = 600
PAUSE_SECONDS = 0.02
SCRIPT = "redis.call('SET', KEYS[1], ARGV[1]) return redis.call('GET', KEYS[1])"

Step = Callable[[int], Awaitable[None]]


def port() -> int:
    return int(sys.argv[1])


def expect(actual: object, expected: object) -> None:
    if actual != expected:
        raise SystemExit(f"expected {expected!r}, got {actual!r}")


async def run(write: Step, check: Step) -> None:
    stopping = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    rounds = 0
    async with asyncio.timeout(TIME_LIMIT_SECONDS):
        while not stopping.is_set():
            try:
                await write(rounds)
                await check(rounds)
            except Exception as error:
                print(f"error {error!r}", flush=True)
            else:
                rounds += 1
                print(f"round {rounds}", flush=True)
            await asyncio.sleep(PAUSE_SECONDS)
        for number in range(rounds):
            await check(number)
