"""The hierarchy among some terms, by their places."""

from collections.abc import Mapping

import numpy as np

from l0reg.utils.arrays import Ints


def parents_among(parents: Mapping[int, Ints], terms: Ints) -> tuple[Ints, Ints]:
    """`starts` and `places`: the parents of ``terms[i]`` stand at ``places[starts[i]:starts[i + 1]]``.

    A parent that is not among `terms` has the place -1.
    """
    own = [parents.get(term, terms[:0]) for term in terms.tolist()]
    starts = np.cumsum([0, *map(len, own)], dtype=np.intp)
    wanted, order = np.concatenate([terms[:0], *own]), np.argsort(terms)
    places = order[np.minimum(np.searchsorted(terms, wanted, sorter=order), len(terms) - 1)]
    return starts, np.where(terms[places] == wanted, places, -1)
