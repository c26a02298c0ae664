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
_SIBS_OF_A_CROSS = 2  # the most that a tester or a popular sire has from each mate, on average
# These names are suspect even if they have a row. They are matched without their punctuation.
_WORDS = (
    r"op|open(pollinat.*)?|wind|wild|bulk|mix(ed)?|poly(cross|mix)|pmx|self(ed)?|n[ad]|nil|missing"
    r"|not(known|recorded|available)|no(sire|dam|data)|founder|x{3,}|.*unknown.*"
    r"|unkn?(sire|dam|male|female|parent)?[0-9]*|unbekannt|inconnue?|desconocid[oa]|onbekend"
)
# A real animal or variety may have one of these names, so they are suspect only without a row.
_WORDS_WITHOUT_ROW = (
    r"unkown|un(assigned|determined|identified|registered|recorded)|n[kn]|tb[cd]"
    r"|null|blank|empty|void|false|dummy|phantom|base|multi(ple)?(sires?)?|naturalservice|opv"
    r"|xx|u{3,}|sconosciut[oa]|desconhecid[oa]|okänd|ukjent|ukendt|tuntematon|nieznan[ya]"
    r"|neznám[ýá]|неизвест.*|未知|不明|不详"
    r"|\p{L}{0,6}0{8,}\p{L}?|0+"  # an id of nothing but zeros, perhaps after a country's code
)
_NUMBERED = r"(op|bulk|mix|poly|pmx)[0-9]+"  # as in OP2019
_WITH_A_MARK = r"(?i)(^|[\W_])(op|unk)([\W_]|$)|^\\N$"  # as in Mother12_OP, and SQL's \N


def warn_of_placeholders(
    source: str, ids: pl.Series, with_row: int, parents: Int[np.ndarray, "animals 2"]
) -> None:
    """Name the suspects. `ids` has those with a row first, and `parents` holds places in it."""
    progeny = np.bincount(parents.ravel() + 1, minlength=len(ids) + 1)[1:]
    is_rowless = np.arange(len(ids)) >= with_row
    founders = np.flatnonzero((progeny > 1) & (parents[:, 0] < 0) & (parents[:, 1] < 0))
    is_suspect = _is_named_like_one(ids.gather(founders), is_rowless[founders], progeny[founders])
    for side, mates in (parents.T, parents.T[::-1]):
        is_suspect |= np.isin(founders, _standing_out(ids, is_rowless, side, mates))
    suspects = founders[is_suspect]
    if not len(suspects):
        return
    suspects = suspects[np.argsort(-progeny[suspects], kind="stable")]
    names = ids.gather(suspects)
    counted = listing(f"'{name}' has {n:,} progeny" for name, n in zip(names, progeny[suspects]))
    remedy = how_to_make_unknown(names)
    if not is_rowless[suspects].all():
        remedy = f"delete its row and {remedy}"
    advice = f"If it stands for unknown parents, {remedy}."
    if is_rowless[suspects].all():
        advice += " If it is a real animal, give it a row."
    if names.str.contains("(?i)^self(ed)?$").any():
        advice += " For selfing, write the same id as both parents."
    warn(
        f"{source}: {counted}. Such a parent is taken as one animal, so its progeny are sibs. "
        f"{advice}",
        PedigreeWarning,
    )


def how_to_make_unknown(codes: pl.Series) -> str:
    """A positive number cannot be a missing code for parents, since it may be somebody's id."""
    if len(codes) > 8 or any(re.fullmatch(r"[\d.,]+", code) for code in codes):
        return "write 0 in its place"
    flags = (f"--missing{'=' if code[0] == '-' else ' '}{shlex.quote(code)}" for code in codes)
    return f"give {' '.join(flags)}"


def _is_named_like_one(
    names: pl.Series, is_rowless: HostMask, progeny: Int[np.ndarray, " names"]
) -> HostMask:
    """Whether each name is a way to write that a parent is not known."""
    plain = names.str.to_lowercase().str.replace_all(r"[\W_]", "")

    def matches(pattern: str) -> HostMask:
        return plain.str.contains(f"^({pattern})$").to_numpy()

    is_doubtful = matches(f"{_WORDS_WITHOUT_ROW}|{_NUMBERED}")
    is_doubtful = is_doubtful | names.str.contains(_WITH_A_MARK).to_numpy()
    is_doubtful |= matches("9{3,}") & (progeny >= MANY_PROGENY)
    is_only_marks = matches("")  # as in -- and ??
    return matches(_WORDS) | is_only_marks | (is_doubtful & is_rowless)


def _standing_out(
    ids: pl.Series,
    is_rowless: HostMask,
    parents: Int[np.ndarray, " animals"],
    mates: Int[np.ndarray, " animals"],
) -> list[int]:
    """The sires, or the dams, that have no row and too many progeny to be likely animals.

    That is most of the progeny, or many while nearly every other parent has a row. A name with a
    serial number, such as Mo17, is most likely that of a tester or a popular sire. It counts only
    with most of the progeny and several from each mate, as in open-pollinated families.
    """
    progeny = np.bincount(parents + 1, minlength=len(ids) + 1)[1:]
    rowless, listed = (np.count_nonzero(progeny[part]) for part in (is_rowless, ~is_rowless))
    least_share = _LARGE_SHARE if rowless <= 2 and listed >= 4 * rowless else 0.5
    has_many = is_rowless & (progeny >= MANY_PROGENY) & (progeny > least_share * progeny.sum())

    def may_be_real(parent: int) -> bool:
        if not re.search(r"[1-8]", ids[parent]) or re.fullmatch(r"(\d)\1{2,}", ids[parent]):
            return False
        known_mates = mates[(parents == parent) & (mates >= 0)]
        has_families = len(known_mates) > _SIBS_OF_A_CROSS * len(np.unique(known_mates))
        return not (has_families and 2 * progeny[parent] > progeny.sum())

    return [parent for parent in np.flatnonzero(has_many).tolist() if not may_be_real(parent)]
