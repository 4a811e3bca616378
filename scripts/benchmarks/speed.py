"""Top rates, in a closed loop."""

import hashlib
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bench import Bench
from rounds import Series
from servers import Server, serving
from tables import Table, ratio

KEYS = 1_000_000
# The share of its time above which the generator warns that it was the bottleneck.
BOTTLENECK_BUSY = 0.9
SCRIPTS = {
    "script": "return redis.call('get', KEYS[1])",
    "anyscript": "return redis.call('get', ARGV[1])",
    "rate-limit": "local n = redis.call('INCR', KEYS[1]) "
    "if n == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return n",
}
HEADLINES = {
    "get:1:1": "GET, one connection",
    "get:1": "GET",
    "script:1": "A script",
    "get:16": "GET, pipeline 16",
    "get:64": "GET, pipeline 64",
    "set:16": "SET, pipeline 16",
}


class RateTable(Table):
    """Keyloom beside Valkey, with a row for each case."""

    def __init__(self, name: str) -> None:
        rates = ["Valkey (/s)", "Keyloom (/s)", "Ratio", "Ratio per CPU second"]
        super().__init__(name, ["Case", *rates, "Valkey p99 (µs)", "Keyloom p99 (µs)"])

    def add_case(self, case: str, valkey: Series, keyloom: Series) -> None:
        is_held_back = keyloom.median("generator_busy") > BOTTLENECK_BUSY
        self.add(
            case + " †" * is_held_back,
            valkey.median("rate"),
            keyloom.median("rate"),
            ratio(keyloom.over(valkey, "rate")),
            ratio(valkey.over(keyloom, "cpu_us")),
            valkey.median("p99_us"),
            keyloom.median("p99_us"),
        )


def evalsha(script: str, arguments: str) -> str:
    return f"EVALSHA {hashlib.sha1(SCRIPTS[script].encode()).hexdigest()} {arguments}"


def load_scripts(server: Server) -> None:
    for source in SCRIPTS.values():
        server.call("SCRIPT", "LOAD", source)


def prepare(bench: Bench, servers: Sequence[Server], keys: int = KEYS) -> list[object]:
    """Fills the servers with small strings, and returns the flags that choose among them."""
    for server in servers:
        bench.fill(server, bench.scaled(keys), "-w", "set", "--value-size", 32)
        if server.launch.protocol == "resp":
            load_scripts(server)
    return ["--keys", bench.scaled(keys), "--value-size", 32]


def case_flags(case: str) -> list[object]:
    """A case is WORKLOAD:DEPTH, on 50 connections, or WORKLOAD:DEPTH:CONNECTIONS."""
    workload, depth, connections, *_ = [*case.split(":"), "50"]
    special = {
        "script": ["--command", evalsha("script", "1 {key}")],
        "anyscript": ["--command", evalsha("anyscript", "0 {key}")],
        "setex": ["-w", "set", "--ttl", "60m"],
    }
    return [*special.get(workload, ["-w", workload]), "-P", depth, "-c", connections]


def measure(bench: Bench, cases: str, *flags: object) -> dict[str, list[Series]]:
    with serving(bench.valkey(), bench.keyloom(*flags)) as servers:
        data = prepare(bench, servers)
        return {case: bench.compare(servers, *data, *case_flags(case)) for case in cases.split()}


def tabulate(name: str, results: dict[str, list[Series]]) -> Table:
    table = RateTable(name)
    for case, series in results.items():
        table.add_case(f"`{case}`", *series)
    return table


def defaults(bench: Bench) -> Iterator[Table]:
    # setex comes last, since it leaves deadlines on the keys.
    results = measure(
        bench,
        "get:1:1 get:1:4 get:1 mget:1:4 script:1 anyscript:1 anyscript:16 "
        "get:16 get:64 mget:16 set:16 mset:16 setex:16",
    )
    yield tabulate("defaults", results)
    headline = Table("headline-speed", ["Requests a second", *HEADLINES.values()])
    pairs = (results[case] for case in HEADLINES)
    headline.add("Keyloom over Valkey", *(ratio(own.over(peer, "rate")) for peer, own in pairs))
    yield headline


def one_shard(bench: Bench) -> Iterator[Table]:
    cases = "get:1:4 get:1 script:16 anyscript:16 get:16 get:64 mget:16 set:16"
    yield tabulate("one-shard", measure(bench.pinned(), cases, "--shards", 1))


def eight_shards(bench: Bench) -> Iterator[Table]:
    cases = "get:1:1 get:16:1 mget:1:1 script:1:1 anyscript:1:1"
    yield tabulate("eight-shards", measure(bench.pinned(), cases, "--shards", 8))


def commands(bench: Bench) -> Iterator[Table]:
    cases = {
        "LPUSH and RPOP": ["LPUSH queue:{rand} {value}", "RPOP queue:{rand}"],
        "LRANGE of 100": ["LRANGE list 0 99"],
        "HSET": ["HSET hash {key} {value}"],
        "SADD": ["SADD set {key}"],
        "ZADD": ["ZADD zset 1{rand} {key}"],
        "INCR of one key": ["INCR hot"],
        "Rate-limit script": [evalsha("rate-limit", "1 limit:{key} 60")],
    }
    table = RateTable("commands")
    with serving(bench.valkey(), bench.keyloom()) as servers:
        data = prepare(bench, servers, 100_000)
        for server in servers:
            bench.fill(server, 1000, "--command", "RPUSH list {key}")
        for name, lines in cases.items():
            mix = [word for line in lines for word in ("--command", line)]
            table.add_case(name, *bench.compare(servers, *data, "-P", 16, *mix))
        crowd = bench.compare(servers, *data, "-w", "get", "-c", 900)
        table.add_case("GET on 900 connections, no pipeline", *crowd)
    yield table


def values(bench: Bench) -> Iterator[Table]:
    table = RateTable("values")
    # With 1 MB on each of many connections, a round would be spent in growing their buffers.
    for label, size, keys, connections in [
        ("1 KB", 1 << 10, 20_000, 50),
        ("16 KB", 16 << 10, 2000, 50),
        ("1 MB", 1 << 20, 100, 4),
    ]:
        with serving(bench.valkey(), bench.keyloom()) as servers:
            for server in servers:
                bench.fill(server, keys, "-w", "set", "--value-size", size)
            for workload in ("get", "set"):
                flags = ["-w", workload, "--keys", keys, "--value-size", size, "-c", connections]
                table.add_case(f"{workload.upper()} of {label}", *bench.compare(servers, *flags))
    yield table


def tls(bench: Bench) -> Iterator[Table]:
    certify = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 "
        "-keyout key.pem -out cert.pem -subj /CN=benchmark "
        "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(certify.split(), cwd=folder, capture_output=True, check=True)
        launches = (replace(it, identity=Path(folder)) for it in (bench.valkey(), bench.keyloom()))
        with serving(*launches) as servers:
            data = prepare(bench, servers, 100_000)
            cases = ("get:1:1", "get:1", "get:16")
            results = {case: bench.compare(servers, *data, *case_flags(case)) for case in cases}
    yield tabulate("tls", results)


def memcached(bench: Bench) -> Iterator[Table]:
    bench = bench.pinned()
    launches = bench.memcached("-t", 1, "-m", 1024), bench.keyloom("--shards", 1)
    with serving(*launches) as servers:
        with servers[0].connect() as link:
            link.sendall(b"version\r\n")
            version = link.recv(100).decode().split()[1]
        table = Table("memcached", ["Case", f"memcached {version} (/s)", "Ratio"])
        data = prepare(bench, servers)
        for case in ("get:1", "get:16", "mget:16", "set:16"):
            peer, keyloom = bench.compare(servers, *data, *case_flags(case))
            table.add(f"`{case}`", peer.median("rate"), ratio(keyloom.over(peer, "rate")))
    yield table
