"""What a replica and the append-only file cost, and how fast a replica catches up."""

import signal
import time
from collections.abc import Iterator

from bench import Bench
from rounds import Figures, interleave
from servers import Failure, Launch, Server, serving, wait_until
from stalls import SMALL_STRINGS
from tables import Table

KEYS = 100_000
AT_ONCE = ["--repl-diskless-sync-delay", 0, "--client-output-buffer-limit", "replica 0 0 0"]


def follow(replica: Server, primary: Server) -> None:
    replica.call("REPLICAOF", "127.0.0.1", str(primary.port))
    wait_until("it is in sync", lambda: replica.info("replication")["master_link_status"] == "up")


def catch_up(replica: Server, primary: Server) -> None:
    goal = int(primary.info("replication")["master_repl_offset"])
    wait_until(
        "it has caught up", lambda: int(replica.info("replication")["master_repl_offset"]) >= goal
    )


def cost(bench: Bench) -> Iterator[Table]:
    headings = ["Valkey", "Keyloom", "Ratio"]
    table = Table("copies", ["SET", "Figure", *headings], text_columns=2)
    by_cpu, by_rate = "A CPU second of the primary", "A second"
    aof = ["--appendonly", "yes", "--auto-aof-rewrite-percentage", 0, "--appendfsync"]
    for name, flags, depth, figure in [
        ("Pipeline 16, alone", [], 16, by_cpu),
        ("Pipeline 16, with a replica", AT_ONCE, 16, by_cpu),
        ("Pipeline 16, `everysec`", [*aof, "everysec"], 16, by_cpu),
        ("No pipeline, with a replica", AT_ONCE, 1, by_cpu),
        ("No pipeline, `always`", [*aof, "always"], 1, by_rate),
    ]:
        launches = [bench.valkey(*flags), bench.keyloom(*flags)]
        with serving(*launches) as primaries, serving(*launches) as replicas:
            for primary, replica in zip(primaries, replicas, strict=True):
                bench.fill(primary, KEYS, *SMALL_STRINGS)
                if flags is AT_ONCE:
                    follow(replica, primary)
            results = bench.compare(primaries, *SMALL_STRINGS, "--keys", KEYS, "-P", depth)
        theirs, ours = (
            1e6 / each.median("cpu_us") if figure == by_cpu else each.median("rate")
            for each in results
        )
        table.add(name, figure, theirs, ours, ours / theirs)
    yield table


def apply_rate(bench: Bench, launch: Launch) -> float:
    """A replica is stopped while its primary takes writes, and then has the machine to itself."""
    commands = bench.scaled(2_000_000)
    with serving(launch, launch) as (primary, replica):
        bench.fill(primary, KEYS, *SMALL_STRINGS)
        follow(replica, primary)

        def measure(_: Server, number: int) -> Figures:
            replica.process.send_signal(signal.SIGSTOP)
            writes = ["--keys", KEYS, "--requests", commands, "-P", 64, "--seed", number]
            bench.load(primary, *SMALL_STRINGS, *writes)
            start = time.monotonic()
            replica.process.send_signal(signal.SIGCONT)
            catch_up(replica, primary)
            return {"rate": commands / (time.monotonic() - start)}

        return interleave([replica], bench.rounds, measure)[0].median("rate")


def full_sync(bench: Bench, launch: Launch) -> Figures:
    keys = bench.scaled(10_000_000)
    with serving(launch, launch) as (primary, replica):
        bench.fill(primary, keys, *SMALL_STRINGS)
        data_bytes, start = primary.resident_bytes(), time.monotonic()
        follow(replica, primary)
        seconds = time.monotonic() - start
        if replica.call("DBSIZE") != str(keys):
            raise Failure("the replica did not get every key")
        first_peak = replica.peak_resident_bytes()
        # Reading a process's memory map slows it, so memory gets a sync of its own.
        replica.call("REPLICAOF", "NO", "ONE")
        replica.call("SET", "astray", "1")
        replica.call("REPLICAOF", "127.0.0.1", str(primary.port))
        samples = []

        def is_in_sync() -> bool:
            samples.append(primary.resident_bytes())
            return replica.info("replication")["master_link_status"] == "up"

        wait_until("it is in sync again", is_in_sync)
        return {
            "Full sync of 10M keys (s)": seconds,
            "The primary's peak memory, over that at rest": max(samples) / data_bytes,
            "An empty replica's, over the same": first_peak / data_bytes,
            "That of a replica which had the keys already": replica.peak_resident_bytes()
            / data_bytes,
        }


def catching_up(bench: Bench) -> Iterator[Table]:
    theirs, ours = (
        {"SETs applied a second": apply_rate(bench, launch), **full_sync(bench, launch)}
        for launch in (bench.valkey(*AT_ONCE), bench.keyloom(*AT_ONCE))
    )
    table = Table("catching-up", ["Figure", "Valkey", "Keyloom", "Ratio"])
    for name, value in theirs.items():
        table.add(name, value, ours[name], ours[name] / value)
    yield table
