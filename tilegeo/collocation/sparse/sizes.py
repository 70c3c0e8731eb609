"""How large to make the two scales: a first attempt, and a ladder of larger ones for when a check fails.

The sizes decide the time and the memory, but not the result, which is checked at every rung.
`python -m benchmarks.ladder` shows what each rung achieves on several kinds of data.
"""

from dataclasses import dataclass
from typing import NamedTuple

_FEW_OBSERVATIONS = 600
"""Up to so many, one support holds them all, which is exact."""
_USUAL_OBSERVATIONS, _USUAL_RANK, _USUAL_NEIGHBOURS = 40_000, 650, 400
"""The first attempt for a large cell. Both sizes grow with the fourth root of the number of observations."""
_SMALL_CELL = 10_000
"""Observations below which the sizes shrink no further, as the solve takes only seconds."""

_RANK_PER_MODE, _SPARE_RANK = 1.35, 200
"""A rank that holds a whole field: more than its modes within the data's area, since the edges see some beyond."""
_HIGHEST_RANK = 5000
"""Time grows with the square of the rank, so a field of more modes is not held whole."""
_CHEAP_RANK = 2
"""Up to so many times the first rank, holding the whole field is the first thing to try."""

_PRODUCT_BYTES = 16_000
"""Per observation, of the compressed covariance and the iteration's vectors."""


@dataclass(frozen=True)
class Sizes:
    """The settings of one `TwoScales`."""

    rank: int
    """The number of anchors, which carry the long waves."""
    neighbours: int
    """The support, as the number of observations on which a box is conditioned. A tile of targets gets twice this."""
    evenness: float = 1.0
    """0 spreads the anchors like the data, 2 evenly over the area that these cover."""
    single: bool = False
    """Whether single precision may be used."""
    lift: float = 0.0
    """The anchors' height above the data, in their own spacings. Up there they alias no short waves."""

    @property
    def box(self) -> int:
        """The number of observations that are conditioned together."""
        return self.neighbours * 2 // 3

    @property
    def error_rank(self) -> int:
        """The most anchors that correlated errors get, on top of `rank`."""
        return self.rank // 4

    def memory(self, observations: int) -> float:
        """Bytes that the whole sparse solver holds with these sizes."""
        # V, B V and the leave-one-out's Bᵀ B V are held in the working precision, and so is B.
        number = 4 if self.single else 8
        long_waves = 3 * number * (self.rank + self.error_rank)
        short_waves = number * (self.neighbours + self.box)
        square_matrices = 24 * self.rank**2 + 200 * self.neighbours**2
        return observations * (long_waves + short_waves + _PRODUCT_BYTES) + square_matrices


class Rung(NamedTuple):
    """A further attempt. `rank` and `neighbours` are factors on those of the first one."""

    rank: float
    neighbours: float
    lift: float
    keeps_single: bool


RUNGS = {
    # The geoid from dense, precise gravity hangs on the long waves. This rung is the cheap cure for it.
    "more anchors": Rung(rank=2.4, neighbours=1.0, lift=1.8, keeps_single=True),
    # Rough fields need a wider support. From here on rounding may be the cause, so the precision is double.
    "wider support": Rung(rank=3.5, neighbours=1.8, lift=1.8, keeps_single=False),
    # The last before the dense solver takes over.
    "largest": Rung(rank=6.0, neighbours=3.5, lift=1.5, keeps_single=False),
}


def first_sizes(observations: int) -> Sizes:
    """The first attempt, which serves most cells."""
    if observations <= _FEW_OBSERVATIONS:
        return Sizes(rank=_FEW_OBSERVATIONS // 2, neighbours=_FEW_OBSERVATIONS)
    growth = (max(observations, _SMALL_CELL) / _USUAL_OBSERVATIONS) ** 0.25
    return Sizes(rank=round(_USUAL_RANK * growth), neighbours=round(_USUAL_NEIGHBOURS * growth), single=True)


def ladder(observations: int, modes: float) -> dict[str, Sizes]:
    """What to try, in turn, for a field that has about `modes` degrees of freedom where there are data.

    A spectrum that ends abruptly rings far beyond any support. But it has few modes, and a rank above their number
    holds the whole field. That attempt comes first if it is cheap, and else before the support is widened.
    """
    first = first_sizes(observations)
    attempts = [("first", first)]
    for name, rung in RUNGS.items():
        rank = round(rung.rank * first.rank)
        neighbours = round(rung.neighbours * first.neighbours)
        attempts.append((name, Sizes(rank, neighbours, single=first.single and rung.keeps_single, lift=rung.lift)))

    whole_rank = round(_RANK_PER_MODE * modes) + _SPARE_RANK
    if whole_rank <= _HIGHEST_RANK:
        # With next to nothing left for the short scale, half the support will do.
        whole = Sizes(whole_rank, first.neighbours // 2, evenness=2.0)
        before = "first" if whole_rank <= _CHEAP_RANK * first.rank else "wider support"
        attempts.insert([name for name, _ in attempts].index(before), ("whole field", whole))
    return dict(attempts)
