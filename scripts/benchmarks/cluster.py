"""What Cluster mode costs a node, how soon a replica is elected, and how fast slots move."""

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median

from bench import Bench
from copies import KEYS, catch_up
from servers import PATIENCE_SECONDS, Failure, Launch, Server, free_ports, serving, wait_until
from stalls import SMALL_STRINGS
from tables import Table, ratio

Program = Callable[..., Launch]
NODE_TIMEOUT_MS = 2000
MOVED_SLOTS = 1000


def node(program: Program) -> Launch:
    flags = ["--cluster-enabled", "yes", "--cluster-node-timeout", NODE_TIMEOUT_MS]
    return program(*flags, "--cluster-port", free_ports()[0], "--repl-diskless-sync-delay", 0)


def is_up(server: Server) -> bool:
    return "cluster_state:ok" in server.call("CLUSTER", "INFO")


def address(server: Server) -> str:
    return f"127.0.0.1:{server.port}"


def manage(*words: object) -> None:
    command = ["redis-cli", "--cluster", *map(str, words), "--cluster-yes"]
    subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE_SECONDS)


@contextmanager
def beside_a_standalone(bench: Bench) -> Iterator[list[Server]]:
    """A node of Valkey and one of Keyloom, each with every slot, and a standalone Keyloom."""
    with serving(node(bench.valkey), node(bench.keyloom), bench.keyloom()) as servers:
        for server in servers[:2]:
            server.call("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
        wait_until("both are up", lambda: all(map(is_up, servers[:2])))
        yield servers


def one_node(bench: Bench) -> Iterator[Table]:
    headings = ["Valkey node", "Keyloom node", "Ratio", "Keyloom standalone", "Node over it"]
    table = Table("cluster-node", ["Figure", *headings])
    with beside_a_standalone(bench) as servers:
        for server in servers:
            bench.fill(server, KEYS, *SMALL_STRINGS)
        for workload, depth in ("get", 1), ("get", 16), ("get", 64), ("set", 16):
            flags = ["--workload", workload, "--value-size", 32, "--keys", KEYS, "-P", depth]
            theirs, ours, alone = bench.compare(servers, *flags)
            table.add(
                f"{workload.upper()} a second, pipeline {depth}",
                theirs.median("rate"),
                ours.median("rate"),
                ratio(ours.over(theirs, "rate")),
                alone.median("rate"),
                ratio(ours.over(alone, "rate")),
            )
    keys = bench.scaled(1_000_000)
    with beside_a_standalone(bench) as servers:
        before = [server.resident_bytes() for server in servers]
        for server in servers:
            bench.fill(server, keys, *SMALL_STRINGS)
        # A server may free its old table in the background.
        time.sleep(1)
        a, b, c = ((it.resident_bytes() - start) / keys for it, start in zip(servers, before))
        table.add("Bytes for each of 1M keys", a, b, ratio(b / a), c, ratio(b / c))
    yield table


@contextmanager
def formed(program: Program, replicas: int) -> Iterator[list[Server]]:
    with serving(*(node(program) for _ in range(3 * (replicas + 1)))) as servers:
        manage("create", *map(address, servers), "--cluster-replicas", replicas)
        wait_until("all are up", lambda: all(map(is_up, servers)))
        yield servers


def takes_writes(server: Server) -> bool:
    try:
        # In a slot of the first primary.
        return server.call("SET", "key:0", "1") == "OK"
    except Failure:
        return False


def failover_seconds(program: Program) -> float:
    with formed(program, 1) as servers:
        primary = servers[0]
        (replica,) = (
            it for it in servers if it.info("replication").get("master_port") == str(primary.port)
        )
        wait_until("it has synced", lambda: primary.call("WAIT", "1", "100") == "1")
        takes_writes(primary)
        catch_up(replica, primary)
        wait_until(
            "all know the replicas",
            lambda: all(it.call("CLUSTER", "NODES").count("slave") == 3 for it in servers),
        )
        start = time.monotonic()
        primary.process.kill()
        wait_until("the replica has taken over", partial(takes_writes, replica))
        return time.monotonic() - start


def keys_moved_a_second(bench: Bench, program: Program) -> list[float]:
    """With redis-cli's own number of keys for each MIGRATE, and then with whole slots."""
    with formed(program, 0) as servers:
        bench.fill(servers[0], bench.scaled(3_000_000), "--cluster", *SMALL_STRINGS)
        source, target = (server.call("CLUSTER", "MYID") for server in servers[:2])
        rates = []
        for batch in 10, 1000:
            before, start = int(servers[1].call("DBSIZE")), time.monotonic()
            way = ["--cluster-from", source, "--cluster-to", target, "--cluster-pipeline", batch]
            manage("reshard", address(servers[0]), *way, "--cluster-slots", MOVED_SLOTS)
            rates.append((int(servers[1].call("DBSIZE")) - before) / (time.monotonic() - start))
        return rates


def changes(bench: Bench) -> Iterator[Table]:
    names = ["Failover (s)", "Keys moved a second, 10 at a time", "The same, a slot at a time"]
    theirs, ours = (
        [
            median(failover_seconds(program) for _ in range(bench.rounds)),
            *keys_moved_a_second(bench, program),
        ]
        for program in (bench.valkey, bench.keyloom)
    )
    table = Table("cluster-changes", ["Figure", "Valkey", "Keyloom", "Ratio"])
    for name, their, our in zip(names, theirs, ours, strict=True):
        table.add(name, their, our, ratio(our / their))
    yield table
