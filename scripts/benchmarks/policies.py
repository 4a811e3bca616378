#!/usr/bin/env python3
"""Prints the hit ratios of textbook eviction policies, modelled on the traces of `beside.py hits`."""

import itertools
import random
from collections import Counter, OrderedDict, deque

# About what 20 MB holds of that benchmark's keys.
CAPACITY = 45_000


def traces() -> dict[str, list[int]]:
    length, rng = 1_500_000, random.Random(1)
    weights = list(itertools.accumulate(1 / rank**0.9 for rank in range(1, 500_001)))
    zipf = rng.choices(range(len(weights)), cum_weights=weights, k=length)
    return {
        "Zipf": zipf,
        "Zipf with scans": [
            10**7 + at if at // 75_000 % 4 == 3 else key for at, key in enumerate(zipf)
        ],
        "Moving hot set": [
            at // 8 + rng.randrange(20_000) if rng.random() < 0.9 else 10**7 + key
            for at, key in enumerate(zipf)
        ],
    }


def sieve(trace: list[int]) -> int:
    """The hand stands at the head of `ahead`; what it has spared is in `behind`."""
    visited: dict[int, bool] = {}
    ahead: deque[int] = deque()
    behind: deque[int] = deque()
    hits = 0
    for key in trace:
        if key in visited:
            visited[key], hits = True, hits + 1
            continue
        while len(visited) >= CAPACITY:
            if visited[old := ahead.popleft()]:
                visited[old] = False
                behind.append(old)
            else:
                del visited[old]
            if not ahead:
                ahead, behind = behind, ahead
        visited[key] = False
        ahead.append(key)
    return hits


def s3_fifo(trace: list[int]) -> int:
    uses: dict[int, int] = {}
    small: deque[int] = deque()
    main: deque[int] = deque()
    ghosts: OrderedDict[int, bool] = OrderedDict()
    hits = 0
    for key in trace:
        if key in uses:
            uses[key], hits = min(uses[key] + 1, 3), hits + 1
            continue
        while len(uses) >= CAPACITY:
            queue = small if len(small) > CAPACITY // 10 else main
            if uses[old := queue.popleft()]:
                uses[old] -= 1
                main.append(old)
                continue
            del uses[old]
            if queue is small:
                ghosts[old] = True
                if len(ghosts) > CAPACITY:
                    ghosts.popitem(last=False)
        uses[key] = 0
        (main if ghosts.pop(key, False) else small).append(key)
    return hits


def tiny_lfu(trace: list[int]) -> int:
    """A window of 1%, then admission to an LRU by exact counts that halve now and then."""
    counts: Counter[int] = Counter()
    window: OrderedDict[int, None] = OrderedDict()
    main: OrderedDict[int, None] = OrderedDict()
    hits = 0
    for at, key in enumerate(trace):
        counts[key] = min(counts[key] + 1, 15)
        if at % (10 * CAPACITY) == 0:
            counts = Counter({old: count // 2 for old, count in counts.items() if count > 1})
        if key in window or key in main:
            (window if key in window else main).move_to_end(key)
            hits += 1
            continue
        window[key] = None
        if len(window) > CAPACITY // 100:
            candidate, _ = window.popitem(last=False)
            if len(main) + len(window) >= CAPACITY:
                if counts[candidate] <= counts[next(iter(main))]:
                    continue
                main.popitem(last=False)
            main[candidate] = None
    return hits


if __name__ == "__main__":
    print("| | S3-FIFO | SIEVE | TinyLFU |")
    for name, keys in traces().items():
        ratios = (f"{policy(keys) / len(keys):.3f}" for policy in (s3_fifo, sieve, tiny_lfu))
        print(f"| {name} | {' | '.join(ratios)} |")
