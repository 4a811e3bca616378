"""Interleaved rounds, and the medians that are drawn from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import median

from servers import Server

Figures = dict[str, float]


@dataclass
class Series:
    """One server's figures in each round."""

    rounds: list[Figures] = field(default_factory=list)

    def median(self, figure: str) -> float:
        return median(figures[figure] for figures in self.rounds)

    def over(self, peer: "Series", figure: str) -> float:
        """The median of the ratios within each round, so that a slow spell affects both sides."""
        pairs = zip(self.rounds, peer.rounds, strict=True)
        return median(own[figure] / other[figure] for own, other in pairs)


def interleave(
    servers: Sequence[Server], rounds: int, measure: Callable[[Server, int], Figures]
) -> list[Series]:
    """`measure` is given the round's number. A different server goes first in each."""
    series = [Series() for _ in servers]
    for number in range(rounds):
        for turn in range(len(servers)):
            at = (number + turn) % len(servers)
            series[at].rounds.append(measure(servers[at], number))
    return series
