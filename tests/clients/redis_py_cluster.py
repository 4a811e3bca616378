"""redis-py's cluster client: answers the requests of tests/suite/cluster_clients.rs, one a line.

Usage: redis_py_cluster.py PORT
"""

import sys
from typing import Any

from redis.cluster import RedisCluster
from redis.exceptions import RedisClusterException, RedisError

client: Any = RedisCluster("127.0.0.1", int(sys.argv[1]))
read = client.register_script("return redis.call('MGET', unpack(KEYS))")


def count(tag: str) -> list[bytes]:
    counter, *copies = (f"{{{tag}}}redis-py:{name}" for name in "nab")
    number = client.incr(counter)
    client.mset(dict.fromkeys(copies, number))
    piped = client.pipeline().get(counter).get(copies[0]).execute()
    return [b"%d" % number, *read(keys=copies), *piped]


for line in sys.stdin:
    verb, argument = line.split()
    try:
        words = count(argument) if verb == "count" else client.scan_iter(match=argument)
        print(*(word and word.decode() for word in words), flush=True)
    except (RedisError, RedisClusterException) as error:
        print("error", repr(error), flush=True)
