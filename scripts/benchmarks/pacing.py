"""What a server costs below its top rate, where it sleeps and wakes."""

import time
from collections.abc import Iterator
from dataclasses import replace

from bench import Bench
from servers import Server, serving
from speed import case_flags, prepare
from tables import Table, ratio

KEYS = 100_000
IDLE_SECONDS = 2


def cpu_seconds(server: Server) -> float:
    info = server.info("cpu")
    return float(info["used_cpu_sys"]) + float(info["used_cpu_user"])


def steady(bench: Bench) -> Iterator[Table]:
    # The slower rate needs longer rounds to gather enough requests.
    bench = replace(bench, round_ms=2 * bench.round_ms)
    names = ["Valkey", "Keyloom", "Keyloom, 1 shard"]
    headings = ["Median (µs)", "Ratio", "p99 (µs)", "CPU (% of a core)", "Ratio"]
    table = Table("steady", ["GETs a second", "Server", *headings], text_columns=2)
    with serving(bench.valkey(), bench.keyloom(), bench.keyloom("--shards", 1)) as servers:
        before = [cpu_seconds(server) for server in servers]
        time.sleep(IDLE_SECONDS)
        for name, server, start in zip(names, servers, before, strict=True):
            table.add("0", name, "", "", "", 100 * (cpu_seconds(server) - start) / IDLE_SECONDS, "")
        data = prepare(bench, servers, KEYS)
        for rate in (1000, 20_000):
            results = bench.compare(servers, *data, "-w", "get", "--rate", rate)
            for name, series in zip(names, results, strict=True):
                table.add(
                    rate,
                    name,
                    series.median("p50_us"),
                    ratio(series.over(results[0], "p50_us")),
                    series.median("p99_us"),
                    series.median("cpu_us") * rate / 1e4,
                    ratio(series.over(results[0], "cpu_us")),
                )
    yield table


def drivers(bench: Bench) -> Iterator[Table]:
    table = Table("drivers", ["Shards", "Figure", "epoll", "glommio", "Ratio"], text_columns=2)
    for shards, placed in ((1, bench.pinned()), (2, bench)):
        launches = (placed.keyloom("--shards", shards, "--io", io) for io in ("epoll", "glommio"))
        with serving(*launches) as servers:
            load = [*prepare(placed, servers, KEYS), "-w", "get"]
            top = placed.compare(servers, *load)
            half = placed.compare(servers, *load, "--rate", round(top[0].median("rate") / 2))
        for name, (epoll, glommio), figure in [
            ("Top rate (/s)", top, "rate"),
            ("CPU a request at the top rate (µs)", top, "cpu_us"),
            ("Median at half load (µs)", half, "p50_us"),
            ("p99 at half load (µs)", half, "p99_us"),
            ("CPU a request at half load (µs)", half, "cpu_us"),
        ]:
            medians = epoll.median(figure), glommio.median(figure)
            table.add(str(shards), name, *medians, ratio(glommio.over(epoll, figure)))
    yield table


def shard_counters(server: Server) -> dict[str, int]:
    """The fields of INFO shards, summed over the shards."""
    totals: dict[str, int] = {}
    for line in server.info("shards").values():
        for field in line.split(","):
            name, count = field.split("=")
            totals[name] = totals.get(name, 0) + int(count)
    return totals


def traffic(bench: Bench) -> Iterator[Table]:
    counters = {"wakes": "Wakes", "messages": "Messages", "gate_passes": "Gate passes"}
    table = Table("traffic", ["Shards", "Case", *counters.values()], text_columns=2)
    cases = {"get:1:1": 10_000, "get:1:4": 20_000, "get:1:128": 50_000, "get:16:128": 200_000}
    for shards in (2, 8, 64):
        with serving(bench.keyloom("--shards", shards)) as (server,):
            data = prepare(bench, [server], KEYS)
            for case, count in cases.items():
                requests, before = bench.scaled(count), shard_counters(server)
                bench.load(server, *data, *case_flags(case), "--requests", requests)
                after = shard_counters(server)
                each = ((after[name] - before[name]) / requests for name in counters)
                table.add(str(shards), f"`{case}`", *each)
    yield table
