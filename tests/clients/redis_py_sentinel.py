"""redis-py in Sentinel mode: writes until its input closes, and prints lines for check_history.py.

Usage: redis_py_sentinel.py NAME USER PASSWORD LISTS TIMEOUT_MS SENTINEL_HOST SENTINEL_PORT...
"""

import sys
from itertools import count
from select import select
from time import monotonic_ns

from redis import RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry
from redis.sentinel import Sentinel

name, user, password, lists, timeout_ms, host, *ports = sys.argv[1:]
sentinels = Sentinel([(host, int(port)) for port in ports], sentinel_kwargs={"socket_timeout": 5})
client = sentinels.master_for(
    "group",
    username=user,
    password=password,
    socket_connect_timeout=1,
    socket_timeout=int(timeout_ms) / 1000,
    # A write that is sent again may take effect twice.
    retry=Retry(NoBackoff(), 0),
)

for n in count():
    value, key, start = f"{name}:{n}", f"list:{n % int(lists)}", monotonic_ns()
    # WAIT speaks for its own connection only, and a pipeline keeps to one.
    pipe = client.pipeline(transaction=False)
    pipe.rpush(key, value)
    pipe.wait(2, 200)
    try:
        position, replicas = pipe.execute()
        pause = 0.005
    except RedisError:
        position, replicas, pause = "-", "-", 0.05
    print("write", value, key, start, monotonic_ns(), position, replicas, flush=True)
    if select([sys.stdin], [], [], pause)[0]:
        break
