"""Two-way clusters and absorbed factors, made ready from the caller's labels."""

import numpy as np

from .._kernels.arrays import Array, namespace
from .._kernels.factors import Factors
from .._kernels.indexing import least_by, place, take
from .._kernels.sorting import sort_keys


def cross(labels: Array) -> Array:
    """Two ways of labelling, and a third that numbers their combinations."""
    xp, order = namespace(labels), sort_keys(labels[1])[1]
    order = take(order, sort_keys(take(labels[0], order))[1])
    first, second = (take(way, order) for way in labels)
    opens = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    cells = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(opens, dtype=np.int32)])
    return xp.concatenate([labels, place(cells, order)[None]])


def make_factors(codes: Array, size: int, clusters: Array | None, present: Array) -> Factors:
    """As in fixest, a factor nested in clusters costs no degrees of freedom.

    Its effects cancel within each cluster's sum. ``clusters`` has shape (ways, rows).
    """
    xp, most = namespace(codes), np.iinfo(np.int32).max

    def is_nested(factor: Array, cluster: Array) -> Array:
        level = xp.where(present, factor, size)
        return (~present | (take(least_by(cluster, level, size, most), level) == cluster)).all()

    counted = xp.ones(len(codes), bool)
    for cluster in () if clusters is None else clusters:
        counted &= ~xp.stack([is_nested(factor, cluster) for factor in codes])
    return Factors(codes, xp.zeros(size, bool), counted)
