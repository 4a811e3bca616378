"""redis-py: commands, pipelines, locks, scans and pub/sub. Usage: redis_py.py PORT PROTOCOL"""

import sys
from concurrent.futures import ThreadPoolExecutor

from redis import Redis, ResponseError, WatchError
from redis.client import Pipeline


def commands(client: Redis) -> None:
    print(client.set("text", b"\x00\xff", ex=1000), client.mget("text", "absent"))
    print(client.hset("hash", mapping={"a": 1, "b": 2.5}), client.hgetall("hash"))
    print(client.zadd("rank", {"a": 1.5, "b": 2}), client.zrange("rank", 0, -1, withscores=True))
    print(client.sadd("set", 1), client.smembers("set"))
    print(client.rpush("list", "a", "b"), client.blpop(["absent", "list"], 1))
    print(client.xadd("log", {"a": 1}, id="1-1"), client.xgroup_create("log", "group", id="0"))
    print(client.xreadgroup("group", "me", {"log": ">"}), client.xpending("log", "group"))
    print(client.client_setname("scenario"), client.client_info()["name"])
    print(client.info()["redis_version"].split(".")[0], client.info("keyspace")["db0"]["keys"])


def pipelines(client: Redis) -> None:
    for transaction in (True, False):
        pipe = client.pipeline(transaction=transaction)
        for n in range(8):
            pipe.incrby(f"counter:{n}", n)
        pipe.lpush("counter:0", "x")
        pipe.get("counter:7")
        print(*pipe.execute(raise_on_error=False))

    with client.pipeline() as pipe:
        pipe.watch("counter:1")
        client.incr("counter:1")
        pipe.multi()
        pipe.set("counter:2", 0)
        try:
            print(pipe.execute())
        except WatchError as error:
            print(error)

    def transfer(pipe: Pipeline) -> None:
        balance = int(pipe.get("from") or 0)
        pipe.multi()
        pipe.set("from", balance - 1)
        pipe.incr("to")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: client.transaction(transfer, "from"), range(40)))
    print(client.mget("from", "to"))
    try:
        client.incr("hash")
    except ResponseError as error:
        print(error)


def locks(client: Redis) -> None:
    with client.lock("lock", timeout=100) as lock:
        print(lock.owned(), lock.extend(100), lock.reacquire())
        print(client.lock("lock").acquire(blocking=False))

    def add_one(_: int) -> None:
        with client.lock("lock", timeout=100):
            client.set("guarded", int(client.get("guarded") or 0) + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(20)))
    print(client.get("guarded"), client.exists("lock"))


def scans(client: Redis) -> None:
    client.mset({f"scan:{n}": n for n in range(1000)})
    client.hset("wide", mapping={str(n): n for n in range(1000)})
    print(len(set(client.scan_iter("scan:*"))), sorted(set(client.scan_iter(_type="hash"))))
    print(sum(map(int, dict(client.hscan_iter("wide")).values())))


def messages(client: Redis) -> None:
    with client.pubsub() as subscriber:
        subscriber.subscribe("news")
        subscriber.psubscribe("n*")
        heard = subscriber.listen()
        print(next(heard), next(heard))
        print(client.publish("news", "hello"), next(heard), next(heard))
        subscriber.unsubscribe()
        print(next(heard))


if __name__ == "__main__":
    port, protocol = map(int, sys.argv[1:])
    client = Redis("127.0.0.1", port, protocol=protocol)
    for scenario in (commands, pipelines, locks, scans, messages):
        scenario(client)
