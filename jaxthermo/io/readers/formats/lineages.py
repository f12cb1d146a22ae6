"""Tracks from the links between spots, cut where they split or merge."""

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jaxthermo._shapes import RowInts

CUT = "Tracks that split or merge were cut there, into branches such as 3.1."


def branches(links: Int[np.ndarray, "links 2"], spots: int) -> RowInts:
    """For each spot, a number that it shares with those that no split or merge parts it from."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    leaving, arriving = (np.bincount(column, minlength=spots) for column in links.T)
    plain = links[(leaving[links[:, 0]] == 1) & (arriving[links[:, 1]] == 1)].astype(np.int32)
    graph = coo_array((np.ones(len(plain)), tuple(plain.T)), shape=(spots, spots))
    return connected_components(graph, directed=False)[1]


def named(branches: RowInts, owners: Shaped[np.ndarray, " rows"]) -> pd.Categorical:
    """Each row's branch by its owner's name, and by its own number if that has several."""
    codes = pd.factorize(branches)[0]
    names = pd.Series(owners[np.unique(codes, return_index=True)[1]]).astype(str)
    numbers = "." + (names.groupby(names).cumcount() + 1).astype(str)
    names += numbers.where(names.duplicated(keep=False), "")
    return pd.Categorical.from_codes(codes, names.tolist())
