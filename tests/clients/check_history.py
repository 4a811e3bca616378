"""Checks a history of RPUSH and WAIT across failovers. Usage: check_history.py FILE

Each line is one of these, in any order:

    write VALUE KEY START END POSITION REPLICAS
    final NODE KEY VALUE...

A value is sent once. START and END are on one clock for all clients. POSITION is the reply to RPUSH
and REPLICAS the reply to WAIT; both are `-` after an error. A write is confirmed if two replicas
had it. Any other may be missing in the end, or may have taken effect at any time after its start.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from pathlib import Path


@dataclass
class Write:
    start: int
    end: int
    confirmed_position: int | None


def faults_of_list(writes: dict[str, Write], values: list[str]) -> Iterator[str]:
    for value, count in Counter(values).items():
        if value not in writes:
            yield f"never written: {value}"
        if count > 1:
            yield f"duplicated: {value}"

    positions = {value: position for position, value in enumerate(values, start=1)}
    for value, write in writes.items():
        if write.confirmed_position is None:
            continue
        if value not in positions:
            yield f"lost: {value}"
        elif positions[value] != write.confirmed_position:
            yield f"moved: {value}, from {write.confirmed_position} to {positions[value]}"

    # No write may stand before one that had been confirmed by the time it started.
    first_confirmation = inf
    for value in filter(writes.__contains__, reversed(values)):
        write = writes[value]
        if write.start > first_confirmation:
            yield f"too early: {value}"
        if write.confirmed_position is not None:
            first_confirmation = min(first_confirmation, write.end)


def main() -> None:
    writes: dict[str, dict[str, Write]] = defaultdict(dict)
    finals: dict[str, list[list[str]]] = defaultdict(list)
    for line in Path(sys.argv[1]).read_text().splitlines():
        match line.split():
            case ["write", value, key, start, end, position, replicas]:
                confirmed = int(position) if replicas != "-" and int(replicas) >= 2 else None
                writes[key][value] = Write(int(start), int(end), confirmed)
            case ["final", _, key, *values]:
                finals[key].append(values)
            case _:
                sys.exit(f"cannot read: {line}")

    faults: list[str] = []
    kept = 0
    for key in sorted(writes.keys() | finals.keys()):
        first, *others = finals[key] or [[]]
        if any(other != first for other in others):
            faults.append(f"diverged: {key}")
        faults.extend(faults_of_list(writes[key], first))
        kept += len(first)

    outcomes = [
        write.confirmed_position is not None for each in writes.values() for write in each.values()
    ]
    if not any(outcomes):
        faults.append("no write was confirmed")
    if faults:
        sys.exit("\n".join(faults))
    print(f"{len(outcomes)} writes, {sum(outcomes)} confirmed, {kept} kept")


main()
