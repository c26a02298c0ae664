"""Parents that are probably no animal, such as OP for the fathers of open-pollinated trees.

Read as one animal, a placeholder makes sibs of all its progeny. It is reported and never dropped,
because a tester line or a popular sire without a row can look just the same.
"""

import re
import shlex

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxblup.arrays import HostMask
from jaxblup.exceptions import PedigreeWarning, listing, warn

MANY_PROGENY = 10
_LARGE_SHARE = 0.1
_WORDS = (
    r"(?i)^(o\.?p\.?|open(\W*pollinat\w+)?|wind|wild|bulk|mix(ed)?|poly(cross|mix)|pmx|self(ed)?"
    r"|n\W?[ad]\.?|nil|missing|not\W*(known|recorded|available)|no\W*(sire|dam|data)|founder"
    r"|unbekannt|inconnue?|desconocid[oa]|onbekend|x{3,}|[-?_.–—]+|#\w+[!?]|#div/0!"
    r"|(op|unk)[\W_].*|.*unknown.*)$"
)


def warn_of_placeholders(
    source: str, ids: pl.Series, with_row: int, parents: Int[np.ndarray, "animals 2"]
) -> None:
    """Name the suspects. `ids` has those with a row first, and `parents` holds places in it."""
    by_side = np.array([np.bincount(side + 1, minlength=len(ids) + 1)[1:] for side in parents.T])
    progeny = by_side.sum(axis=0)
    is_rowless = np.arange(len(ids)) >= with_row
    founders = np.flatnonzero((progeny > 1) & (parents[:, 0] < 0) & (parents[:, 1] < 0))
    names = ids.gather(founders)
    is_nines = names.str.contains("^9{3,}$").to_numpy() & is_rowless[founders]
    is_suspect = names.str.contains(_WORDS).to_numpy()
    is_suspect = is_suspect | (is_nines & (progeny[founders] >= MANY_PROGENY))
    for counts in by_side:
        is_suspect |= _stands_out(counts, is_rowless)[founders]
    suspects = founders[is_suspect]
    if not len(suspects):
        return
    suspects = suspects[np.argsort(-progeny[suspects], kind="stable")]
    names = ids.gather(suspects)
    counted = listing(f"'{name}' has {n:,} progeny" for name, n in zip(names, progeny[suspects]))
    remedy = how_to_make_unknown(names)
    if not is_rowless[suspects].all():
        remedy = f"delete its row and {remedy}"
    has_selfing = names.str.contains("(?i)^self(ed)?$").any()
    warn(
        f"{source}: {counted}. Such a parent is taken as one animal, so its progeny are sibs. If "
        f"it stands for unknown parents, {remedy}."
        + " For selfing, write the same id as both parents."
        * has_selfing,
        PedigreeWarning,
    )


def how_to_make_unknown(codes: pl.Series) -> str:
    """A positive number cannot be a missing code for parents, since it may be somebody's id."""
    if len(codes) > 8 or any(re.fullmatch(r"[\d.,]+", code) for code in codes):
        return "write 0 in its place"
    flags = (f"--missing{'=' if code[0] == '-' else ' '}{shlex.quote(code)}" for code in codes)
    return f"give {' '.join(flags)}"


def _stands_out(progeny: Int[np.ndarray, " animals"], is_rowless: HostMask) -> HostMask:
    """Among the sires or the dams, those without a row that have most of the progeny, or that have
    many while nearly every other parent has a row."""
    rowless, listed = (np.count_nonzero(progeny[part]) for part in (is_rowless, ~is_rowless))
    least_share = _LARGE_SHARE if rowless <= 2 and listed >= 4 * rowless else 0.5
    return is_rowless & (progeny >= MANY_PROGENY) & (progeny > least_share * progeny.sum())
