"""How large to make the two scales: a first attempt, and larger ones for when a check fails.

The sizes decide the time and the memory, but not the result, which is checked at every rung.
`python -m benchmarks.ladder` shows what each rung achieves on several kinds of data.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

_FEW_OBSERVATIONS = 600
"""Up to so many, one support holds them all, which is exact."""
_NEIGHBOURS = 280
"""The support of the first attempt.

It does not grow with the cell, and so neither does the cost of an observation or a target.
"""
_NEAR_ANCHORS = 200
"""The anchors that serve each support in the first attempt, whatever the size of the cell."""
_OBSERVATIONS_PER_ANCHOR = 25
"""A support then holds some ten anchors.

So no wave is too long for the one scale and too short for the other.
"""
_LOWEST_RANK = 500
"""The fewest anchors of a cell that needs more than one support."""
_HIGHEST_RANK = 7500
"""The anchors' own equations take time as the cube of their number.

With fewer, the errors in a cell of 400,000 are so inexact that their probes take longer still.
"""

_RANK_PER_MODE = 1.6
"""A whole field needs more anchors than its modes in the data's area: the edges see beyond."""
_SPARE_RANK = 300
"""It gets so many more anchors besides, whatever its number of modes."""
_CHEAP_RANK = 2500
"""Up to so many anchors, holding the whole field is the first thing to try."""

_ALL_KINDS = 1.6
"""With those of the sea and of correlated errors, anchors are up to so many times the rank."""
_PRODUCT_BYTES = 16_000
"""The bytes per observation of the compressed covariance and the iteration's vectors."""


@dataclass(frozen=True)
class Sizes:
    """The settings of one `TwoScales`."""

    rank: int
    """The number of the potential's anchors, which carry the long waves."""
    neighbours: int
    """The support, as the number of observations on which a box is conditioned.

    A tile of targets gets twice this.
    """
    near_anchors: int
    """The anchors on which a box or a tile is conditioned too."""
    evenness: float = 1.0
    """0 spreads the anchors like the data, 2 evenly over the area that these cover."""
    single: bool = False
    """Whether single precision may be used."""

    @property
    def box(self) -> int:
        """The number of observations that are conditioned together."""
        return self.neighbours * 2 // 3

    def memory(self, observations: int) -> float:
        """Bytes that the whole sparse solver holds with these sizes."""
        rank = _ALL_KINDS * self.rank
        near = _ALL_KINDS * min(self.near_anchors, self.rank)
        short_waves = (4 if self.single else 8) * (self.neighbours + self.box)
        square_matrices = 24 * rank**2 + 200 * self.neighbours**2
        return observations * (8 * near + short_waves + _PRODUCT_BYTES) + square_matrices


class Rung(NamedTuple):
    """A further attempt, by its factors on the sizes of the first one."""

    rank: float
    neighbours: float
    near_anchors: float
    keeps_single: bool


RUNGS = {
    # The geoid from dense, precise gravity hangs on the long waves. This is the cheap cure.
    "more anchors": Rung(rank=1.5, neighbours=1.4, near_anchors=2.0, keeps_single=True),
    # Rough fields need a wider support. From here on rounding may be the cause, hence doubles.
    "wider support": Rung(rank=3.0, neighbours=2.5, near_anchors=3.0, keeps_single=False),
    # The last before the dense solver takes over.
    "largest": Rung(rank=5.0, neighbours=5.0, near_anchors=6.0, keeps_single=False),
}


def first_sizes(observations: int) -> Sizes:
    """The first attempt, which serves most cells."""
    if observations <= _FEW_OBSERVATIONS:
        return Sizes(
            rank=_FEW_OBSERVATIONS // 2, neighbours=_FEW_OBSERVATIONS, near_anchors=_HIGHEST_RANK
        )
    rank = min(max(observations // _OBSERVATIONS_PER_ANCHOR, _LOWEST_RANK), _HIGHEST_RANK)
    return Sizes(rank, _NEIGHBOURS, _NEAR_ANCHORS, single=True)


def ladder(observations: int, modes: float) -> dict[str, Sizes]:
    """What to try in turn, for a field with about `modes` degrees of freedom among the data.

    A spectrum that ends abruptly rings far beyond any support. But it has few modes, and a rank
    above their number holds the whole field. That attempt comes first if it is cheap, and else
    before the support is widened.
    """
    first = first_sizes(observations)
    attempts = [("first", first)]
    for name, rung in RUNGS.items():
        sizes = replace(
            first,
            rank=min(round(rung.rank * first.rank), _HIGHEST_RANK),
            neighbours=round(rung.neighbours * first.neighbours),
            near_anchors=round(rung.near_anchors * first.near_anchors),
            single=first.single and rung.keeps_single,
        )
        attempts.append((name, sizes))

    whole_rank = round(_RANK_PER_MODE * modes) + _SPARE_RANK
    if whole_rank <= _HIGHEST_RANK:
        # Such waves are interpolated well only from many anchors.
        whole = Sizes(whole_rank, first.neighbours, 3 * first.near_anchors, evenness=2.0)
        before = "first" if whole_rank <= _CHEAP_RANK else "wider support"
        attempts.insert([name for name, _ in attempts].index(before), ("whole field", whole))
    return dict(attempts)
