#!/usr/bin/env python3
"""Measures Keyloom's snapshots beside Valkey's. docs/migrating.md gives the method."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from servers import PATIENCE_SECONDS, Server, running, serving

WARMUP_SECONDS = 1.0


def measure(command: list[str], options: argparse.Namespace, folder: Path) -> dict[str, float]:
    def writes(server: Server, *flags: str) -> list[str]:
        shape = ["--workload", "set", "--keys", str(options.keys), "--value-size", "32"]
        return [str(options.loadgen), "--quiet", "--port", str(server.port), *shape, *flags]

    def steady_writes(server: Server, seconds: float) -> list[str]:
        pace = ["--rate", str(options.rate), "--duration", f"{round(seconds * 1000)}ms"]
        return writes(server, "--pipeline", "16", *pace, "--json", str(folder / "load.json"))

    def tail_ms(server: Server, seconds: float, meanwhile: Callable[[], object]) -> float:
        with running(steady_writes(server, seconds)) as load:
            # Long enough for the generator to connect, so that it sees the save begin.
            time.sleep(0.05)
            meanwhile()
            if load.wait() != 0:
                sys.exit("the load generator failed")
        report = json.loads((folder / "load.json").read_text())
        return float(report["targets"][0]["latency_us"]["p999"]) / 1000

    figures = {}
    with serving(command, folder) as server:
        fill = ["--distribution", "sequential", "--pipeline", "64", "-n", str(options.keys)]
        subprocess.run(writes(server, *fill), check=True, stdout=subprocess.DEVNULL)
        figures["save (s)"] = server.timed_save()
        figures["file (MB)"] = (folder / "dump.rdb").stat().st_size / 1e6

        # Reading a process's memory map slows it, so memory and latency get a save each.
        with running(steady_writes(server, PATIENCE_SECONDS)) as load:
            time.sleep(WARMUP_SECONDS)
            samples = [server.memory_kib()]
            busy_seconds = server.timed_save(lambda: samples.append(server.memory_kib()))
            if load.poll() is not None:
                sys.exit("the load generator failed")
        figures["save under writes (s)"] = busy_seconds
        figures["peak memory / memory before"] = max(samples) / samples[0]
        figures["p99.9 with no save (ms)"] = tail_ms(server, busy_seconds, lambda: None)
        figures["p99.9 during a save (ms)"] = tail_ms(server, busy_seconds, server.timed_save)

    start = time.monotonic()
    with serving(command, folder) as server:
        figures["start and load (s)"] = time.monotonic() - start
        server.expect("DBSIZE", f":{options.keys}")
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keyloom", type=Path)
    parser.add_argument("valkey", type=Path)
    parser.add_argument("keys", type=int)
    parser.add_argument("--shards", type=int, help="default: Keyloom's own")
    parser.add_argument("--rate", type=int, default=100_000, help="SETs a second during a save")
    parser.add_argument("--loadgen", type=Path, help="default: the one beside keyloom")
    options = parser.parse_args()
    options.loadgen = options.loadgen or options.keyloom.with_name("keyloom-loadgen")
    shards = ["--shards", str(options.shards)] if options.shards else []

    results = []
    for command in ([str(options.valkey)], [str(options.keyloom), *shards]):
        with tempfile.TemporaryDirectory() as folder:
            results.append(measure(command, options, Path(folder)))
    valkey, keyloom = results
    print(f"{options.keys:,} keys; {options.rate:,} SETs a second\n")
    print("| | Valkey | Keyloom |\n|---|--:|--:|")
    for name in valkey:
        print(f"| {name} | {valkey[name]:.2f} | {keyloom[name]:.2f} |")


if __name__ == "__main__":
    main()
