"""Which of the far points are drawn, to find a box's skeleton from them."""

import numpy as np

from tilegeo.numerics.arrays import Floats, Integers, kernel

SEPARATION = 0.35
"""Boxes are far apart from this share of the larger one's diagonal on."""


@kernel
def importance(
    distance: Floats, box_diagonal: float, kind: Integers, weight: Floats, stands_for: Floats
) -> Floats:
    """The weight with which each far point is drawn into a box's sample.

    The nearest far points show the most detail. But every distance is sampled, since covariances
    may ring. So is every `kind` of point, however rare: a few altimeter passes in a cell of land
    have a covariance of their own.
    """
    is_far = distance >= SEPARATION * box_diagonal
    closeness = np.where(is_far, weight, 0.0) / (distance + 0.05 * box_diagonal + 1e-9) ** 3
    share = closeness / (closeness.sum() + 1e-300) + 0.5 * stands_for / stands_for.sum()
    of_kind = np.bincount(kind, share)
    return share * (1 / share.sum() + 1 / (of_kind[kind] * np.count_nonzero(of_kind)))


def along_tracks(weight: Floats, track: Integers, own: Integers) -> Floats:
    """Further weights for far points, which give each of a box's `own` tracks an equal share.

    A track has errors of its own, and a pass has the sea of its day. Few far points share these, so
    a sample of all would often miss them.
    """
    shared = np.where(np.isin(track, own, kind="table"), weight, 0.0)
    of_track = np.bincount(track, shared)
    return shared / (of_track[track] * np.count_nonzero(of_track)).clip(1e-300)


def of_own_kinds(stands_for: Floats, kind: Integers, own: Integers) -> Floats:
    """Further weights for far points at any distance, by the share of their kind among the `own`.

    A whole basin rises and falls, so distant passes tell a box's passes apart by their dates.
    """
    of_kind = np.bincount(kind, stands_for)
    share = np.bincount(own, minlength=of_kind.size) / own.size
    return stands_for * share[kind] / of_kind[kind]
