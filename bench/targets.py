"""What Doorward aims for, judged from the figures of one run."""

import operator
import statistics
from collections.abc import Iterator
from dataclasses import dataclass

from . import cases, probes
from .cases import BASE, Load, Row
from .lab import DOORWARD, ENVOY, HAPROXY, NGINX, PINGORA
from .run import Results

_TESTS = {
    "at least": operator.ge,
    "at most": operator.le,
    "over": operator.gt,
    "under": operator.lt,
}
# A bound such as ("at most", 1.1); None if the figure is only reported.
Bound = tuple[str, float] | None


@dataclass(frozen=True)
class Verdict:
    what: str
    bound: Bound
    # One for each round, or a single figure.
    values: list[float]

    @property
    def value(self) -> float:
        return statistics.median(self.values)

    @property
    def is_met(self) -> bool | None:
        return _TESTS[self.bound[0]](self.value, self.bound[1]) if self.bound else None


def judge(results: Results) -> list[Verdict]:
    """The targets whose figures the run has."""
    verdicts = [
        Verdict(what, bound, results.ratios(row, base))
        for what, row, base, bound in _ratios()
        if row in results.samples and base in results.samples
    ]
    compared = [*cases.rows(cases.DPOP, cases.SIGNATURE), BASE]
    if all(row in results.samples for row in compared):
        rounds = zip(*(results.samples[row] for row in compared), strict=True)
        extra = [(bound.cpu_us - warm.cpu_us) / check.cpu_us for bound, check, warm in rounds]
        what = f"{cases.DPOP.title}: signature checks beyond a warm request"
        verdicts.append(Verdict(what, ("at most", 1.2), extra))
    limits = {probes.IDLE: 30, probes.PER_CONNECTION: 40, probes.START: 2, probes.GROWTH: 1.05}
    for what, limit in limits.items():
        if what in results.figures:
            verdicts.append(Verdict(what, ("under", limit), [results.figures[what]]))
    return verdicts


def _ratios() -> Iterator[tuple[str, Row, Row, Bound]]:
    for load in (cases.TOKEN, cases.HTTP2, cases.KEY, cases.COOKIE, cases.SVID):
        peers = load if load is cases.HTTP2 else cases.TOKEN
        yield _speed(load, peers, HAPROXY, ("at least", 1.5))
        yield _speed(load, peers, ENVOY, ("at least", 2))
        yield _cost(load, PINGORA, (peers, PINGORA), ("at most", 1.1))
        yield _cost(load, f"{NGINX} with no auth", (peers, NGINX), None)
    yield _speed(cases.COLD, cases.COLD, HAPROXY, ("over", 1))
    yield _speed(cases.COLD, cases.COLD, ENVOY, ("over", 1))
    yield _cost(cases.SESSION, "an API key", (cases.KEY, DOORWARD), ("at most", 1.1))
    yield _cost(cases.CEL, "none", BASE, ("at most", 1.05))
    yield _cost(cases.ACCESS_LOG, "none", BASE, ("at most", 1.1))
    yield _cost(cases.REDIS, "limits in memory", BASE, None)
    yield _cost(cases.LARGE, "10 and 10", (cases.SMALL, DOORWARD), ("at most", 1.15))
    yield _cost(cases.MILLION, "one among ten", (cases.KEY, DOORWARD), ("at most", 1.05))


def _speed(load: Load, peers: Load, peer: str, bound: Bound) -> tuple[str, Row, Row, Bound]:
    what = f"{load.title}: requests per CPU second against {peer}"
    return what, (peers, peer), (load, DOORWARD), bound


def _cost(load: Load, against: str, base: Row, bound: Bound) -> tuple[str, Row, Row, Bound]:
    return f"{load.title}: CPU against {against}", (load, DOORWARD), base, bound
