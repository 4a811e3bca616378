"""Load that remembers what was acknowledged, so that a check can look for it afterwards."""

import itertools
import threading
import time
import uuid
from dataclasses import dataclass

import redis


@dataclass
class Write:
    key: str
    sent: float
    acknowledged: float
    # Every replica had it, so no failover may lose it.
    is_replicated: bool


class Writer:
    """Sets new keys, up to 200 a second. With `replicas`, it asks how many have each."""

    def __init__(self, client: redis.Redis, replicas: int) -> None:
        self.client, self.replicas = client, replicas
        self.writes: list[Write] = []
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=self.run, daemon=True)
        self.thread.start()

    def run(self) -> None:
        prefix = uuid.uuid4().hex
        for number in range(200_000):
            if self.stopping.wait(0.005):
                return
            key, sent = f"{prefix}:{number}", time.monotonic()
            pipeline = self.client.pipeline(transaction=False)
            pipeline.set(key, key)
            if self.replicas:
                pipeline.wait(self.replicas, 50)
            try:
                replies = pipeline.execute()
            except redis.RedisError:
                self.stopping.wait(0.05)
                continue
            is_replicated = replies[1:] == [self.replicas]
            self.writes.append(Write(key, sent, time.monotonic(), is_replicated))

    def stop(self) -> None:
        self.stopping.set()
        self.thread.join()

    def since(self, moment: float) -> list[Write]:
        return [write for write in self.writes if write.sent > moment]

    def longest_pause(self) -> float:
        return max(b.acknowledged - a.acknowledged for a, b in itertools.pairwise(self.writes))


def held(client: redis.Redis, writes: list[Write]) -> list[Write]:
    values = client.mget([write.key for write in writes]) if writes else []
    return [write for write, value in zip(writes, values) if value == write.key]
