"""valkey-glide in cluster mode."""

import asyncio

from glide import (
    AdvancedGlideClusterClientConfiguration,
    GlideClusterClient,
    GlideClusterClientConfiguration,
    NodeAddress,
    Script,
)

import workload

# The defaults are too short for a debug build on a busy machine.
TIMEOUT_MILLISECONDS = 30_000


async def main() -> None:
    configuration = GlideClusterClientConfiguration(
        [NodeAddress(workload.HOST, workload.port())],
        request_timeout=TIMEOUT_MILLISECONDS,
        advanced_config=AdvancedGlideClusterClientConfiguration(TIMEOUT_MILLISECONDS),
    )
    client = await GlideClusterClient.create(configuration)
    script = Script(workload.SCRIPT)

    async def write(number: int) -> None:
        await client.sadd(f"glide:set:{number}", ["a", "b"])
        await client.zadd(f"glide:zset:{number}", {"member": number + 0.5})
        stored = await client.invoke_script(script, [f"glide:string:{number}"], [str(number)])
        workload.expect(stored, b"%d" % number)

    async def check(number: int) -> None:
        workload.expect(await client.get(f"glide:string:{number}"), b"%d" % number)
        workload.expect(await client.smembers(f"glide:set:{number}"), {b"a", b"b"})
        workload.expect(await client.zscore(f"glide:zset:{number}", "member"), number + 0.5)

    await workload.run(write, check)
    await client.close()


asyncio.run(main())
