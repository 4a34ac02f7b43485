"""redis-py in cluster mode."""

import asyncio

from redis.cluster import RedisCluster

import workload


async def main() -> None:
    client = RedisCluster(workload.HOST, workload.port(), decode_responses=True)
    script = client.register_script(workload.SCRIPT)

    async def write(number: int) -> None:
        pipeline = client.pipeline()
        pipeline.hset(f"redis-py:hash:{number}", "field", str(number))
        pipeline.zadd(f"redis-py:zset:{number}", {"member": number + 0.5})
        pipeline.execute()
        workload.expect(script([f"redis-py:string:{number}"], [number]), str(number))

    async def check(number: int) -> None:
        workload.expect(client.get(f"redis-py:string:{number}"), str(number))
        workload.expect(client.hgetall(f"redis-py:hash:{number}"), {"field": str(number)})
        workload.expect(client.zscore(f"redis-py:zset:{number}", "member"), number + 0.5)

    await workload.run(write, check)


asyncio.run(main())
