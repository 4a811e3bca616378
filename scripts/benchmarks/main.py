"""Measures Keyloom beside Valkey on loopback, and prints every table of docs/performance.md."""

import argparse
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import applications
import cluster
import copies
import eviction
import memory
import pacing
import speed
import stalls
from bench import REPOSITORY, Bench
from servers import Failure, serving
from tables import Table, publish

SECTIONS: dict[str, Callable[[Bench], Iterator[Table]]] = {
    "defaults": speed.defaults,
    "one-shard": speed.one_shard,
    "eight-shards": speed.eight_shards,
    "commands": speed.commands,
    "values": speed.values,
    "tls": speed.tls,
    "memcached": speed.memcached,
    "steady": pacing.steady,
    "drivers": pacing.drivers,
    "traffic": pacing.traffic,
    "events": applications.events,
    "publish": applications.publish,
    "bullmq": applications.bullmq,
    "memory": memory.keys,
    "types": memory.types,
    "eviction": eviction.churn,
    "hits": eviction.hits,
    "stalls": stalls.stalls,
    "snapshots": stalls.snapshots,
    "copies": copies.cost,
    "catching-up": copies.catching_up,
    "cluster-node": cluster.one_node,
    "cluster-changes": cluster.changes,
}
PAGES = [REPOSITORY / "README.md", REPOSITORY / "docs/performance.md"]


def program(text: str) -> Path:
    if not (found := shutil.which(text)):
        raise argparse.ArgumentTypeError(f"{text} is not a program")
    return Path(found).absolute()


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return number


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; default: all")
    add("--valkey", type=program, default="valkey-server", metavar="PATH", help="default: on PATH")
    add("--memcached", type=program, metavar="PATH", help="needed by its section alone")
    add("--keyloom", type=program, metavar="PATH", help="default: a release build of this tree")
    add("--loadgen", type=program, metavar="PATH", help="default: the one beside keyloom")
    add("--cpus", type=positive, default=2, help="how many to use; default: 2")
    add("--rounds", type=positive, default=5, help="default: 5")
    add("--round-ms", type=positive, default=250, metavar="MS", help="default: 250")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--write", action="store_true", help="put the tables in README.md and docs/performance.md")
    mode("--smoke", action="store_true", help="only try each case: one round, a 20th of the data")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if not 2 <= options.cpus <= (available := len(os.sched_getaffinity(0))):
        parser.error(f"--cpus must be at least 2, and {available} are available")
    if not options.sections:
        options.sections = list(SECTIONS)
        if not options.memcached:
            options.sections.remove("memcached")
            print("Without --memcached, its section is left out.", file=sys.stderr)
    return options


def build() -> Path:
    command = ["cargo", "build", "--release", "--bin", "keyloom", "--bin", "keyloom-loadgen"]
    command.append("--message-format=json-render-diagnostics")
    built = subprocess.run(command, cwd=REPOSITORY, stdout=subprocess.PIPE, check=False)
    if built.returncode:
        raise Failure("the build failed")
    programs = (json.loads(line).get("executable") for line in built.stdout.splitlines())
    return next(Path(path) for path in programs if path and Path(path).name == "keyloom")


def setup(bench: Bench) -> Table:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    kernel = ".".join(platform.release().split(".")[:2])
    table = Table("setup", ["Measured with", "Version", "Allocator"], text_columns=3)
    with serving(bench.valkey(), bench.keyloom()) as servers:
        for name, server in zip(("Valkey", "Keyloom"), servers, strict=True):
            info = server.info()
            version = info.get(f"{name.lower()}_version") or f"Redis {info['redis_version']}"
            table.add(name, version, info["mem_allocator"])
    processor = model[1] if model else platform.machine()
    table.add("Machine", f"{len(bench.cpus)} CPUs of {processor}, Linux {kernel}", "")
    table.add("Rounds", f"{bench.rounds} of {bench.round_ms} ms", "")
    return table


def measure(options: argparse.Namespace) -> None:
    keyloom = options.keyloom or build()
    cpus = sorted(os.sched_getaffinity(0))[: options.cpus]
    os.sched_setaffinity(0, cpus)
    bench = Bench(
        keyloom_path=keyloom,
        valkey_path=options.valkey,
        memcached_path=options.memcached,
        loadgen_path=options.loadgen or keyloom.with_name("keyloom-loadgen"),
        cpus=cpus,
        rounds=1 if options.smoke else options.rounds,
        round_ms=options.round_ms,
        scale=0.05 if options.smoke else 1,
    )

    def show(table: Table) -> None:
        print(f"{table.name}\n\n{table.markdown()}", flush=True)
        if options.write:
            publish(table, PAGES)

    show(setup(bench))
    failed = []
    for name in options.sections:
        start = time.monotonic()
        try:
            for table in SECTIONS[name](bench):
                show(table)
            print(f"{name} took {time.monotonic() - start:.0f} s\n", file=sys.stderr)
        except (Failure, OSError, subprocess.SubprocessError) as error:
            print(f"{name} failed: {error}\n", file=sys.stderr)
            failed.append(name)
    if failed:
        raise Failure(f"these sections failed: {' '.join(failed)}")


if __name__ == "__main__":
    # Unwinding stops the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        measure(parse_options())
    except (Failure, OSError) as failure:
        sys.exit(f"benchmark: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
