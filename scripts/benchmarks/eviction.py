"""Servers at their `maxmemory`: how well they keep to it, and which keys they keep."""

import itertools
import random
import tempfile
from collections.abc import Iterator

from bench import Bench
from servers import serving
from tables import Table, ratio

# The least and the most bytes of a value, in each phase.
PHASES = [
    (16, 200),
    (200, 2000),
    (16, 64),
    (2000, 20_000),
    (16, 4000),
    (20_000, 200_000),
    (100, 300),
    (500, 600),
]


def limit(limit_bytes: int, policy: str = "allkeys-lru") -> list[object]:
    return ["--maxmemory", limit_bytes, "--maxmemory-policy", policy]


def churn(bench: Bench) -> Iterator[Table]:
    limit_bytes = 128 << 20
    launches = {"Valkey": bench.valkey(*limit(limit_bytes))} | {
        f"Keyloom, {shards} shards": bench.keyloom("--shards", shards, *limit(limit_bytes))
        for shards in (2, 8)
    }
    with serving(*launches.values()) as servers:
        requests, seconds = 0, [0.0] * len(servers)
        for phase, (least, most) in enumerate(PHASES):
            count = bench.scaled(limit_bytes // ((least + most) // 2 + 16))
            flags = ["-w", "set", "--key-prefix", f"ke{phase}:", "--value-size", f"{least}-{most}"]
            requests += count
            for at, server in enumerate(servers):
                seconds[at] += bench.fill(server, count, *flags)["seconds"]
        table = Table("eviction", ["Figure", *launches])
        table.add("SETs a second", *(requests / total for total in seconds))
        peaks = (ratio(server.peak_resident_bytes() / limit_bytes) for server in servers)
        table.add("Peak resident memory over `maxmemory`", *peaks)
    yield table


def traces(length: int) -> dict[str, list[int]]:
    rng, unpopular = random.Random(1), 10**7
    weights = list(itertools.accumulate(1 / rank**0.9 for rank in range(1, 500_001)))
    zipf = rng.choices(range(len(weights)), cum_weights=weights, k=length)
    return {
        "Zipf 0.9": zipf,
        "Zipf with scans": [
            unpopular + at if at // 75_000 % 4 == 3 else key for at, key in enumerate(zipf)
        ],
        "Moving hot set": [
            at // 8 + rng.randrange(20_000) if rng.random() < 0.9 else unpopular + key
            for at, key in enumerate(zipf)
        ],
    }


def hits(bench: Bench) -> Iterator[Table]:
    limit_bytes = 20 << 20
    launches = {
        "Valkey LRU": bench.valkey(*limit(limit_bytes)),
        "Valkey LFU": bench.valkey(*limit(limit_bytes, "allkeys-lfu")),
        "Keyloom": bench.keyloom(*limit(limit_bytes)),
    }
    table = Table("hits", ["Trace", *launches])
    for name, trace in traces(bench.scaled(1_000_000)).items():
        with tempfile.NamedTemporaryFile("w") as file, serving(*launches.values()) as servers:
            file.write("".join(f"key:{key:012}\n" for key in trace))
            file.flush()
            flags = ["-w", "trace", "--trace", file.name, "--value-size", 400, "-c", 4, "-P", 32]
            table.add(name, *(bench.load(server, *flags)["hit_ratio"] for server in servers))
    yield table
