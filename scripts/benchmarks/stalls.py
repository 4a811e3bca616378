"""What other clients feel while a server does something large."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from bench import Bench, Report
from rounds import Figures
from servers import Failure, Launch, Server, serving, serving_from, wait_until
from tables import Table

SMALL_STRINGS = ["-w", "set", "--value-size", 32]


def bystander(bench: Bench, server: Server) -> AbstractContextManager[Report]:
    return bench.meanwhile(server, "--command", "EXISTS bystander", "-c", 4, "--rate", 4000)


def growth(bench: Bench, server: Server) -> Report:
    with bystander(bench, server) as report:
        bench.fill(server, bench.scaled(4_000_000), *SMALL_STRINGS)
    return report


def expiry(bench: Bench, server: Server) -> Report:
    deadline = time.time() + 3
    command = f"SET {{key}} {{value}} PXAT {round(deadline * 1000)}"
    bench.fill(server, bench.scaled(500_000), "--command", command)
    if (spare_seconds := deadline - 0.3 - time.time()) < 0:
        raise Failure("the keys were not all written before their deadline")
    time.sleep(spare_seconds)
    with bystander(bench, server) as report:
        time.sleep(1.5)
    return report


def removal(write: str, remove: str) -> Callable[[Bench, Server], Report]:
    def measure(bench: Bench, server: Server) -> Report:
        bench.fill(server, bench.scaled(2_000_000), "--command", write)
        with bystander(bench, server) as report:
            server.call(*remove.split())
            time.sleep(1)
        return report

    return measure


def stalls(bench: Bench) -> Iterator[Table]:
    bench = bench.pinned()
    events: dict[str, Callable[[Bench, Server], Report]] = {
        "Growth to 4M keys": growth,
        "500,000 keys expiring in one millisecond": expiry,
        "UNLINK of a set of 2M members": removal("SADD set {key}", "UNLINK set"),
        "FLUSHALL ASYNC of 2M keys": removal("SET {key} {value}", "FLUSHALL ASYNC"),
    }
    headings = ["Valkey p99.9", "Keyloom p99.9", "Valkey worst", "Keyloom worst"]
    table = Table("stalls", ["During", *headings])
    for name, event in events.items():
        latencies = []
        # One at a time, since a server may go on freeing memory on the CPU that they share.
        for launch in (bench.valkey(), bench.keyloom("--shards", 1)):
            with serving(launch) as (server,):
                latencies.append(event(bench, server)["latency_us"])
        table.add(name, *(us[figure] / 1000 for figure in ("p999", "max") for us in latencies))
    yield table


def save_seconds(server: Server, each_poll: Callable[[], None] = lambda: None) -> float:
    def has_saved() -> bool:
        each_poll()
        info = server.info("persistence")
        if info["rdb_last_bgsave_status"] != "ok":
            raise Failure("the save failed")
        return info["rdb_bgsave_in_progress"] == "0"

    start = time.monotonic()
    server.call("BGSAVE")
    wait_until("the save ends", has_saved)
    return time.monotonic() - start


def snapshot(bench: Bench, launch: Launch, folder: Path) -> Figures:
    keys, figures = bench.scaled(2_000_000), {}
    writes = [*SMALL_STRINGS, "--keys", keys, "-P", 16, "--rate", 100_000]
    with serving_from(folder, launch) as server:
        bench.fill(server, keys, *SMALL_STRINGS)
        figures["Save (s)"] = save_seconds(server)
        with bench.meanwhile(server, *writes) as quiet:
            time.sleep(1)
        with bench.meanwhile(server, *writes) as saving:
            figures["Save under writes (s)"] = save_seconds(server)
        figures["p99.9 with no save (ms)"] = quiet["latency_us"]["p999"] / 1000
        figures["p99.9 during a save (ms)"] = saving["latency_us"]["p999"] / 1000
        # Reading a process's memory map slows it, so memory gets a save of its own.
        with bench.meanwhile(server, *writes):
            samples = [server.resident_bytes()]
            save_seconds(server, lambda: samples.append(server.resident_bytes()))
        figures["Peak memory in a save, over that before it"] = max(samples) / samples[0]
    start = time.monotonic()
    with serving_from(folder, launch) as server:
        figures["Start and load (s)"] = time.monotonic() - start
        if server.call("DBSIZE") != str(keys):
            raise Failure("the snapshot did not hold every key")
    return figures


def snapshots(bench: Bench) -> Iterator[Table]:
    results = []
    for launch in (bench.valkey(), bench.keyloom()):
        with tempfile.TemporaryDirectory() as folder:
            results.append(snapshot(bench, launch, Path(folder)))
    table = Table("snapshots", ["Figure", "Valkey", "Keyloom"])
    for name in results[0]:
        table.add(name, *(figures[name] for figures in results))
    yield table
