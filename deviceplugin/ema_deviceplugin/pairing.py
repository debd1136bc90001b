"""Pairs the GPUs of two members, so that each rank copies over a link of its own GPU."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

from ema_node.spec.ranks import Pairing, RankPair

Devices = Sequence[str | None]  # a member's GPUs by rank, or for each rank None for host memory


@dataclass(frozen=True)
class Route:
    switched: bool  # the link draws on one budget per GPU, with all its other such links
    bytes_per_s: float = field(default=0.0, compare=False)  # nominal, to choose among routes by


# Given two GPUs (None for host memory), the link between them or why there is none.
Router = Callable[[str | None, str | None], Route | str]


class Match(NamedTuple):
    pairing: Pairing  # as the first member sees it
    switched: bool


def host_route(first: str | None, second: str | None) -> Route | str:
    """One thread makes all of an engine's host copies, so they share one budget."""
    return Route(switched=True) if first is second is None else "only one of them is on a GPU"


def pair_gpus(route: Router, first: Devices, second: Devices) -> Match | str:
    """The pairing whose slowest link is fastest, or why there is none."""
    if len(first) < len(second):
        found = pair_gpus(route, second, first)
        return found if isinstance(found, str) else Match(found.pairing.turned(), found.switched)
    if len(first) % len(second):
        return f"{len(first)} GPUs cannot be divided evenly among {len(second)}"
    ranks = product(range(len(first)), range(len(second)))
    routes = {(own, theirs): route(first[own], second[theirs]) for own, theirs in ranks}
    links = {ends: link for ends, link in routes.items() if isinstance(link, Route)}
    for least in sorted({link.bytes_per_s for link in links.values()}, reverse=True):
        usable = {ends for ends, link in links.items() if link.bytes_per_s >= least}
        if chosen := _assign(usable, len(first), len(second)):
            pairing = Pairing(tuple(RankPair(*ends) for ends in chosen))
            return Match(pairing, any(links[ends].switched for ends in chosen))
    causes = "; ".join(dict.fromkeys(why for why in routes.values() if isinstance(why, str)))
    if not links:
        return causes
    return f"their GPUs cannot all be paired, since for some pairs {causes}"


def _assign(usable: set[tuple[int, int]], num_own: int, num_theirs: int) -> list[tuple[int, int]]:
    """A bipartite matching by augmenting paths, in which each of their ranks has equally many
    seats. It is empty if some own rank finds no seat."""
    seats_each = num_own // num_theirs
    seated: dict[int, int] = {}  # own ranks, by seat

    def seat(own: int, tried: set[int]) -> bool:
        seats = [each for each in range(num_own) if (own, each // seats_each) in usable]
        for each in sorted(seats, key=seated.__contains__):
            if each not in tried:
                tried.add(each)
                if each not in seated or seat(seated[each], tried):
                    seated[each] = own
                    return True
        return False

    if not all(seat(own, set()) for own in range(num_own)):
        return []
    return sorted((own, each // seats_each) for each, own in seated.items())
