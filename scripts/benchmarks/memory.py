"""Growth in resident memory as empty servers are filled."""

import time
from collections.abc import Iterator

from bench import Bench
from servers import serving
from tables import Table, ratio

HEADINGS = ["Valkey", "Keyloom, 2 shards", "Ratio", "Keyloom, 8 shards", "Ratio"]
SET = "SET {key} {value}"
EXPIRING_SET = "SET {key} {value} EX 3600"


def bytes_each(
    bench: Bench, count: int, command: str, value_size: object = 16, prefix: str = "key:"
) -> list[float]:
    """For each time that the command is sent, in Valkey and then on 2 and 8 shards."""
    count = bench.scaled(count)
    flags = ["--command", command, "--value-size", value_size, "--key-prefix", prefix]
    launches = bench.valkey(), bench.keyloom("--shards", 2), bench.keyloom("--shards", 8)
    with serving(*launches) as servers:
        # Threads allocate as they start.
        time.sleep(0.2)
        before = [server.resident_bytes() for server in servers]
        for server in servers:
            bench.fill(server, count, *flags)
        # A server may free its old table in the background.
        time.sleep(1)
        return [(it.resident_bytes() - start) / count for it, start in zip(servers, before)]


def tabulate(name: str, heading: str, results: dict[str, list[float]]) -> Table:
    table = Table(name, [heading, *HEADINGS])
    for case, (valkey, two, eight) in results.items():
        table.add(case, valkey, two, ratio(two / valkey), eight, ratio(eight / valkey))
    return table


def keys(bench: Bench) -> Iterator[Table]:
    small = bytes_each(bench, 1_000_000, SET, 32)
    expiring = bytes_each(bench, 400_000, EXPIRING_SET, "20-49", "k:")
    hashes = bytes_each(bench, 200_000, "HSET {key} f1 {value} f2 {value} f3 {value} f4 {value}", 6)
    large = bytes_each(bench, 60_000, EXPIRING_SET, "200-3000", "k:")
    results = {
        "1M, 16 B key, 32 B value": small,
        "400,000, 14 B key, 20 to 49 B value": bytes_each(bench, 400_000, SET, "20-49", "k:"),
        "The same with a TTL": expiring,
        "200,000 hashes of four short fields": hashes,
        "60,000 values of 200 B to 3 KB, with a TTL": large,
    }
    yield tabulate("memory", "Keys", results)
    names = ["Small strings", "With a TTL", "Small hashes", "Values of 200 B to 3 KB"]
    headline = Table("headline-memory", ["Memory for each key", *names])
    ratios = (ratio(two / valkey) for valkey, two, _ in (small, expiring, hashes, large))
    headline.add("Keyloom over Valkey", *ratios)
    yield headline


def types(bench: Bench) -> Iterator[Table]:
    cases: dict[str, tuple[str, int]] = {
        "Integer": ("SET {key} 1{rand}", 0),
        "String of 8 B": (SET, 8),
        "String of 100 B": (SET, 100),
        "String of 500 B": (SET, 500),
        "List of five words": ("RPUSH {key} one two three four five", 0),
        "Set of five words": ("SADD {key} one two three four five", 0),
        "Set of five integers": ("SADD {key} 1 20 300 4000 5", 0),
        "Sorted set of five words": ("ZADD {key} 1 one 2 two 3 three 4 four 5 five", 0),
        "Field of one large hash": ("HSET hash {key} {value}", 16),
        "Member of one large set": ("SADD set {key}", 0),
        "Member of one large sorted set": ("ZADD zset 1{rand} {key}", 0),
        "Item of one long list": ("RPUSH list {key}", 0),
        "Entry of one long stream": ("XADD stream * field {key}", 0),
    }
    results = {name: bytes_each(bench, 200_000, *case) for name, case in cases.items()}
    yield tabulate("types", "200,000 of", results)
