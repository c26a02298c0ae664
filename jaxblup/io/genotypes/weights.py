"""The markers' weights in G."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxblup.arrays import HostVector
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.io.genotypes.calls import as_written
from jaxblup.io.tables.read import as_file, naming, read_table, require_distinct
from jaxblup.table import positions


def read_weights(source: Any, markers: pl.Series) -> HostVector:
    """From a table of marker and weight, or from one number for each marker, in their order."""
    is_frame = isinstance(source, pl.LazyFrame | Mapping) or hasattr(source, "columns")
    if isinstance(source, Mapping) and all(map(np.isscalar, source.values())):
        source = {"marker": list(source), "weight": list(source.values())}
    if not (is_frame or as_file(source)):
        source = _beside_names(source, markers)
    table = read_table(source, "marker weights", naming(["marker", "weight"]))
    if not (table.find("marker") and table.find("weight")):
        raise InputError(f"{table.source} needs a header that names the columns marker and weight.")
    names, weights = as_written(table, "marker"), table.numbers("weight")
    require_distinct(names, table.source, "marker")
    table.refuse("weight", ~(weights >= 0), "is no weight: that is a number from 0 up")
    places = positions(markers, names)
    if (places < 0).any():
        raise InputError(f"{table.source} has no weight for {listing(markers.filter(places < 0))}.")
    if len(names) > len(markers):
        strays = listing(names.filter(positions(names, markers) < 0))
        warn(f"{table.source}: the genotypes do not have the marker(s) {strays}.", DataWarning)
    return weights[places]


def _beside_names(weights: Any, markers: pl.Series) -> dict[str, Any]:
    if hasattr(weights, "iloc") and weights.index.dtype.kind not in "iu":  # pandas', by name
        return {"marker": list(weights.index), "weight": weights.to_numpy()}
    if np.shape(weights) != (len(markers),):
        raise InputError(
            f"Give a weight for each of the {len(markers):,} markers, or a table with the columns "
            "marker and weight."
        )
    return {"marker": markers, "weight": np.asarray(weights)}
