"""redis-py's own cache, read while writers race. Usage: redis_py_cache.py PORT"""

import sys
from concurrent.futures import ThreadPoolExecutor

from redis import Redis
from redis.cache import CacheConfig

KEYS = [f"key:{n}" for n in range(8)]


def write(writer: Redis, offset: int) -> None:
    for step in range(20):
        key, other = KEYS[(step + offset) % 8], KEYS[(3 * step + 1) % 8]
        writer.incr(key)
        if step % 5 == offset:
            writer.eval("redis.pcall('rename', KEYS[1], KEYS[2])", 2, key, other)


def main(port: int) -> None:
    reader = Redis("127.0.0.1", port, protocol=3, cache_config=CacheConfig())
    writer = Redis("127.0.0.1", port)
    stale = 0
    with ThreadPoolExecutor(3) as pool:
        for _ in range(20):
            writes = [pool.submit(write, writer, offset) for offset in range(3)]
            while not all(each.done() for each in writes):
                for key in KEYS:
                    reader.get(key)
            for each in writes:
                each.result()
            # Every invalidation that is due comes ahead of this reply.
            reader.ping()
            stale += sum(reader.get(key) != writer.get(key) for key in KEYS)
    writer.config_resetstat()
    for key in KEYS:
        reader.get(key)
    gets = writer.info("commandstats").get("cmdstat_get", {"calls": 0})["calls"]
    print(f"stale: {stale}, served from the cache: {str(gets < len(KEYS)).lower()}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
