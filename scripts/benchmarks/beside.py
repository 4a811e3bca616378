#!/usr/bin/env python3
"""Measures Keyloom beside Valkey, and prints Markdown rows. docs/performance.md gives the method."""

import argparse
import itertools
import json
import os
import random
import selectors
import signal
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from policies import traces
from servers import Server, running, serving, serving_memcached

SERVER_CPU, CLIENT_CPU = (str(cpu) for cpu in sorted(os.sched_getaffinity(0))[:2])
ROUNDS = 3
RATE_LIMIT = (
    "local n = redis.call('INCR', KEYS[1]) "
    "if n == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return n"
)


@dataclass
class Bench:
    keyloom: Path
    valkey: Path
    shards: int
    only: str

    def pinned(self, cpu: str) -> list[str]:
        """One shard and its client each get a CPU; more shards share them all with it."""
        return ["taskset", "-c", cpu] if self.shards == 1 else []

    def commands(self, *flags: str) -> list[list[str]]:
        programs = [[str(self.valkey)], [str(self.keyloom), "--shards", str(self.shards)]]
        return [[*self.pinned(SERVER_CPU), *program, *flags] for program in programs]

    def generator(self, server: Server, *flags: object) -> list[str]:
        loadgen = self.keyloom.with_name("keyloom-loadgen")
        words = [loadgen, "--quiet", "--port", server.port, "--timeout", "60s", *flags]
        words += ["--protocol", server.protocol]
        return [*self.pinned(CLIENT_CPU), *map(str, words)]

    def load(self, server: Server, *flags: object) -> dict[str, Any]:
        run = subprocess.run(
            self.generator(server, "--json", "-", *flags), capture_output=True, check=False
        )
        if run.returncode or (report := json.loads(run.stdout))["errors"]:
            raise SystemExit(run.stderr.decode())
        return dict(report)

    def fill(self, server: Server, keys: int, *flags: object) -> dict[str, Any]:
        return self.load(
            server,
            "--distribution",
            "sequential",
            "--keys",
            keys,
            "-n",
            keys,
            *(flags if "-P" in flags else ("-P", 64, *flags)),
        )

    def bytes_per_key(self, server: Server, keys: int, *flags: object) -> float:
        before = server.memory_kib()
        self.fill(server, keys, *flags)
        # A server may free its old table in the background.
        time.sleep(1.5)
        return (server.memory_kib() - before) * 1024 / keys

    def each(self, name: str, measure: Callable[[Server], list[float]], *flags: str) -> None:
        """Prints Valkey's figure, Keyloom's and their ratio, for each that `measure` returns."""
        if self.only in name:
            figures = []
            for command in self.commands(*flags):
                with fresh(command) as server:
                    figures.append(measure(server))
            row(name, *figures)

    def interleaved(
        self, name: str, rate: Callable[[Server], float], prepare: Callable[[Server], object]
    ) -> None:
        if self.only in name:
            first, second = self.commands()
            with fresh(first) as valkey, fresh(second) as keyloom:
                for server in (valkey, keyloom):
                    prepare(server)
                rounds = [(rate(valkey), rate(keyloom)) for _ in range(ROUNDS)]
            row(name, *([statistics.median(rates)] for rates in zip(*rounds, strict=True)))


@contextmanager
def fresh(command: list[str]) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder, serving(command, Path(folder)) as server:
        yield server


def show(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"


def row(name: str, valkey: list[float], keyloom: list[float]) -> None:
    cells = (f"{show(v)} | {show(k)} | {k / v:.2f}" for v, k in zip(valkey, keyloom, strict=True))
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def sequence_rate(server: Server, template: list[str], reply_lines: int) -> float:
    """Sequences a second, 16 in flight on each of 50 connections: the load generator has none."""

    def sequence() -> str:
        a, b = (f"key:{random.randrange(100_000):012}" for _ in range(2))
        requests = [command.format(a=a, b=b).split() for command in template]
        return "".join(
            f"*{len(r)}\r\n" + "".join(f"${len(w)}\r\n{w}\r\n" for w in r) for r in requests
        )

    pipelines = itertools.cycle(
        ["".join(sequence() for _ in range(16)).encode() for _ in range(1000)]
    )
    lines_due, done = {}, 0
    with selectors.DefaultSelector() as selector:
        for _ in range(50):
            link = socket.create_connection(("127.0.0.1", server.port))
            selector.register(link, selectors.EVENT_READ, link)
            link.sendall(next(pipelines))
            lines_due[link] = 16 * reply_lines
        start = time.monotonic()
        while (seconds := time.monotonic() - start) < 1:
            for key, _ in selector.select():
                lines_due[key.data] -= key.data.recv(65536).count(b"\n")
                if lines_due[key.data] == 0:
                    key.data.sendall(next(pipelines))
                    lines_due[key.data] = 16 * reply_lines
                    done += 16
    for link in lines_due:
        link.close()
    return done / seconds


def commands(bench: Bench) -> None:
    """Requests a second."""

    def case(name: str, flags: list[object], first: list[object] | None = None) -> None:
        bench.interleaved(
            name,
            lambda server: float(bench.load(server, "-d", "1s", *flags)["requests_per_second"]),
            lambda server: first and bench.load(server, *first),
        )

    def custom(name: str, command: str, pushes: int = 0) -> None:
        shape: list[object] = ["--value-size", 16, "--keys", 100_000, "-P", 16, "--command"]
        case(
            name,
            [*shape, command],
            [*shape, "RPUSH list {value}", "-n", pushes] if pushes else None,
        )

    def sequence(name: str, template: list[str], reply_lines: int) -> None:
        bench.interleaved(
            name, lambda server: sequence_rate(server, template, reply_lines), lambda _: None
        )

    def strings(name: str, workload: str, keys: int, *flags: object) -> None:
        shape = ["--keys", keys, *flags]
        case(name, ["-w", workload, *shape], ["-w", "set", "--prefill", "-n", 5000, *shape])

    custom("LPUSH", "LPUSH list {value}")
    custom("LPOP", "LPOP list", pushes=8_000_000)
    custom("HSET", "HSET hash {key} {value}")
    custom("SADD", "SADD set {key}")
    custom("ZADD", "ZADD zset 1{rand} {key}")
    custom("LRANGE of 100", "LRANGE list 0 99", pushes=1000)
    sequence(
        "MULTI of five",
        ["MULTI", "SET {a} v", "INCR n{a}", "SET {b} v", "INCR n{b}", "EXISTS {a}", "EXEC"],
        12,
    )
    custom("Rate-limit script", f'EVAL "{RATE_LIMIT}" 1 {{key}} 60')
    custom("INCR of one hot key", "INCR hot")
    sequence("SET, then RENAME", ["SET {a} v", "RENAME {a} to{b}"], 2)
    for label, size in (("16 KB", 16 << 10), ("1 MB", 1 << 20)):
        for workload in ("get", "set"):
            strings(
                f"{workload.upper()} of {label}, no pipeline", workload, 200, "--value-size", size
            )
    strings("GET on 5,000 connections, no pipeline", "get", 100_000, "-c", 5000)


def memory(bench: Bench) -> None:
    """Growth in resident bytes per key."""

    def case(name: str, keys: int, *flags: object) -> None:
        bench.each(f"{keys / 1e6:g}M {name}", lambda s: [bench.bytes_per_key(s, keys, *flags)])

    for keys, size in ((1, 8), (1, 32), (3, 32), (10, 32), (1, 100), (1, 500)):
        case(f"strings of {size} B", keys * 1_000_000, "-w", "set", "--value-size", size)
    for size in (8, 32, 100):
        case(
            f"strings of {size} B with a TTL",
            1_000_000,
            "-w",
            "set",
            "--value-size",
            size,
            "--ttl",
            "60m",
        )
    fields = " ".join(f"field{n} {{value}}" for n in range(5))
    case(
        "hashes of five fields", 500_000, "--command", f"HSET {{key}} {fields}", "--value-size", 10
    )
    case("sets of five words", 500_000, "--command", "SADD {key} one two three four five")
    case("sets of five integers", 500_000, "--command", "SADD {key} 1 20 300 4000 5")


def eviction(bench: Bench) -> None:
    """SETs a second while writing ten times maxmemory, and peak resident memory over maxmemory."""
    limit = 256 << 20
    phases = [
        (16, 200),
        (200, 2000),
        (16, 64),
        (2000, 20_000),
        (16, 4000),
        (20_000, 200_000),
        (100, 300),
        (500, 600),
    ]

    def churn(server: Server) -> list[float]:
        requests = seconds = 0
        for phase, (least, most) in enumerate(phases):
            count = limit * 10 // len(phases) // ((least + most) // 2 + 16)
            report = bench.fill(
                server,
                count,
                "-w",
                "set",
                "--key-prefix",
                f"ke{phase}:",
                "--value-size",
                f"{least}-{most}",
                "-P",
                16,
            )
            requests, seconds = requests + count, seconds + report["seconds"]
        status = Path(f"/proc/{server.process.pid}/status").read_text()
        return [requests / seconds, int(status.split("VmHWM:")[1].split()[0]) * 1024 / limit]

    bench.each(
        "Shifting sizes", churn, "--maxmemory", str(limit), "--maxmemory-policy", "allkeys-lru"
    )


def hits(bench: Bench) -> None:
    """The hit ratio of a cache-aside client."""
    for name, trace in traces().items():
        with tempfile.NamedTemporaryFile("w") as file:
            file.write("".join(f"key:{key:012}\n" for key in trace))
            file.flush()
            flags = ["-w", "trace", "--trace", file.name, "--value-size", 400, "-c", 4, "-P", 32]
            for policy in ("allkeys-lru", "allkeys-lfu"):

                def ratio(server: Server, flags: list[object] = flags) -> list[float]:
                    return [bench.load(server, *flags)["hit_ratio"]]

                bench.each(
                    f"{name}, {policy}", ratio, "--maxmemory", "20mb", "--maxmemory-policy", policy
                )


def stalls(bench: Bench) -> None:
    """A bystander's p99.9 and worst latency, in milliseconds."""

    def bystander(server: Server, event: Callable[[], object]) -> list[float]:
        with tempfile.NamedTemporaryFile("r") as file:
            flags = [
                "--command",
                "EXISTS bystander",
                "-c",
                4,
                "--rate",
                4000,
                "-d",
                "10m",
                "--json",
                file.name,
            ]
            with running(bench.generator(server, *flags)) as load:
                time.sleep(0.3)
                event()
                load.send_signal(signal.SIGINT)
                load.wait()
            latency = json.load(file)["latency_us"]
        return [latency["p999"] / 1000, latency["max"] / 1000]

    def growth(server: Server) -> list[float]:
        return bystander(
            server, lambda: bench.fill(server, 10_000_000, "-w", "set", "--value-size", 32, "-c", 4)
        )

    def expiry(server: Server) -> list[float]:
        before, deadline = server.memory_kib(), time.time() + 5
        bench.fill(
            server, 1_000_000, "--command", f"SET {{key}} {{value}} PXAT {round(deadline * 1000)}"
        )
        full = server.memory_kib()
        time.sleep(deadline - 0.5 - time.time())
        tail = bystander(server, lambda: time.sleep(deadline + 2 - time.time()))
        return [*tail, (server.memory_kib() - before) / (full - before)]

    def removal(command: str, keys: int, *flags: object) -> Callable[[Server], list[float]]:
        def measure(server: Server) -> list[float]:
            bench.fill(server, keys, *flags)

            def remove() -> None:
                server.call(command)
                time.sleep(2)

            return bystander(server, remove)

        return measure

    bench.each("Growth to 10M keys", growth)
    bench.each(
        "1M keys expire at once (then the share of their memory still held after 2 s)", expiry
    )
    bench.each(
        "UNLINK of a 5M-member set", removal("UNLINK set", 5_000_000, "--command", "SADD set {key}")
    )
    bench.each("FLUSHALL ASYNC of 5M keys", removal("FLUSHALL ASYNC", 5_000_000, "-w", "set"))


def memcached(bench: Bench) -> None:
    """Requests a second, and growth in resident bytes per key."""
    keys, shape = 1_000_000, ("--value-size", 32)

    def compare(name: str, valkey: float, keyloom: float, other: float) -> None:
        figures = " | ".join(map(show, (valkey, other, keyloom)))
        print(
            f"| {name} | {figures} | {keyloom / valkey:.2f} | {keyloom / other:.2f} |", flush=True
        )

    def rate(server: Server, workload: str, pipeline: int) -> float:
        flags = ["-w", workload, "-P", pipeline, "-d", "1s", "--keys", keys, *shape]
        report = bench.load(server, *flags)
        if report["misses"]:
            raise SystemExit("misses spoil the comparison")
        return float(report["requests_per_second"])

    first, second = bench.commands()
    third = [*bench.pinned(SERVER_CPU), "memcached", "-t", str(bench.shards), "-m", "1024"]
    with fresh(first) as valkey, fresh(second) as keyloom, serving_memcached(third) as reference:
        servers = (valkey, keyloom, reference)
        print("| | Valkey | memcached | Keyloom | Over Valkey | Over memcached |")
        print("|---|--:|--:|--:|--:|--:|")
        sizes = [bench.bytes_per_key(server, keys, "-w", "set", *shape) for server in servers]
        for workload, pipeline in (("get", 1), ("get", 16), ("get", 64), ("set", 16), ("mget", 16)):
            name = f"{workload.upper()}, pipeline {pipeline}"
            if bench.only in name:
                rounds = [[rate(s, workload, pipeline) for s in servers] for _ in range(ROUNDS)]
                compare(name, *map(statistics.median, zip(*rounds, strict=True)))
        compare("Resident bytes per key", *sizes)


def main() -> None:
    topics = {
        topic.__name__: topic for topic in (commands, memory, eviction, hits, stalls, memcached)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "keyloom", type=Path, help="a release binary, with keyloom-loadgen beside it"
    )
    parser.add_argument("valkey", type=Path)
    parser.add_argument("topic", choices=topics)
    parser.add_argument("--shards", type=int, default=1)
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    options = parser.parse_args()
    print(topics[options.topic].__doc__)
    topics[options.topic](Bench(options.keyloom, options.valkey, options.shards, options.only))


if __name__ == "__main__":
    main()
