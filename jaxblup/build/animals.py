"""The records' columns of animals: which cells name none, and which animals the pedigree lacks."""

from collections.abc import Sequence

import polars as pl

from jaxblup.build.kinship import Kinship
from jaxblup.exceptions import DataWarning, InputError, PedigreeWarning, listing, warn
from jaxblup.pedigree.columns import role
from jaxblup.pedigree.groups import negative_codes
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.spelling import respelt
from jaxblup.table import Table, positions

_HARDLY_ANY = 0.1


def unknown_codes(kinship: Kinship) -> dict[str, tuple[str, ...]]:
    """For each column of animals or parents, in which 0 is an unknown animal: the further codes
    that are. In any other column 0 is a level."""
    formula, table, pedigree = kinship.formula, kinship.table, kinship.pedigree
    keys = [(spec, key) for spec in formula.specs if not spec.is_grid for key in spec.keys]
    names = (key.names[:1] if spec.environment else key.names for spec, key in keys)
    codes = {}
    for column in dict.fromkeys(name for own in names for name in own):
        certain = column in formula.pedigree_columns or kinship.holds_parents(column)
        if not certain and role(column) not in ("sire", "dam", "mgs"):
            _warn_of_common_zeros(table, column)
            continue
        codes[column] = _codes(table.labels(column), pedigree) if pedigree else ()
        blanked = table.labels(column).count() - table.animals(column, codes[column]).count()
        if blanked and not certain:
            message = f"{blanked:,} cell(s) of '{column}' are taken as an unknown parent"
            warn(f"{table.source}: {message}, not as a level.", DataWarning)
    return codes


def _codes(cells: pl.Series, pedigree: Pedigree) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*pedigree.codes, *negative_codes(cells, pedigree.labels)]))


def _warn_of_common_zeros(table: Table, column: str) -> None:
    """An unknown parent's code is far commoner than any true level."""
    levels = table.animals(column).drop_nulls()
    zeros = table.labels(column).count() - len(levels)
    if zeros and levels.n_unique() >= 5 and zeros > 2 * levels.unique_counts().to_numpy().max():
        warn(
            f"{table.source}: {zeros:,} cell(s) of '{column}' are 0 or the like, and are taken as "
            "a level. If that marks an unknown one, write NA.",
            DataWarning,
        )


def complete_pedigree(pedigree: Pedigree, columns: Sequence[pl.Series], source: str) -> Pedigree:
    """Add as founders the animals in `columns` that the pedigree lacks."""
    ids = pl.concat(columns).drop_nulls()
    absent = ids.filter(positions(ids, pedigree.labels) < 0).unique(maintain_order=True)
    if not len(absent):
        return pedigree
    spelling = respelt(absent, pedigree.labels)
    if len(absent) > (1 - _HARDLY_ANY) * ids.n_unique():
        raise InputError(
            f"Hardly any ids in {source} are in the pedigree: {len(absent):,} of "
            f"{ids.n_unique():,} are not. Ids there: {listing(absent[:5])}; in the pedigree: "
            f"{listing(pedigree.labels[-5:])}.{spelling}"
        )
    warn(
        f"{len(absent):,} animal(s) in {source} are not in the pedigree and are taken as "
        f"founders: {listing(absent)}.{spelling}",
        PedigreeWarning,
    )
    return pedigree.with_founders(absent)
