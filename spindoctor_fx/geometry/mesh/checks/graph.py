"""Connected components, without SciPy, whose import takes longer than checking a neuron."""

import numpy as np

from spindoctor_fx.core.arrays import Ints


def components(count: int, first: Ints, second: Ints) -> Ints:
    """For each of `count` things, the lowest that links from `first` to `second` join it to."""
    root = np.arange(count)
    while len(first):
        np.minimum.at(root, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(root, above := root[root]):
            root = above
        apart = root[first] != root[second]
        first, second = root[first[apart]], root[second[apart]]
    return root
