"""Labels that are probably one label, typed in two ways. They are reported, never merged."""

import polars as pl

from jaxblup.exceptions import listing
from jaxblup.table import if_whole_numbers, positions

DIFFER = "only in case, punctuation, spacing or leading zeros"
_MARKS = r"""[\s.,;:_'’"/\\-]+"""


def plain(labels: pl.Series) -> pl.Series:
    """Without case, punctuation and leading zeros. A number keeps its sign and its parts."""
    if not labels.str.contains("[^0-9A-Za-z]").any():
        return labels.str.to_lowercase().str.strip_chars_start("0")
    text = labels
    if text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.normalize("NFKC")
    text = text.str.to_lowercase()
    if text.str.contains(_MARKS).any():
        text = text.str.replace(r"^-(\d)", "~${1}").str.replace(r"^\.(\d)", "0.${1}")
        text = text.str.replace_all(r"[\s,'’]|\.(\d{3})\b", "${1}")  # as between thousands
        for _ in range(2):  # matches cannot overlap, as they would in 1-2-3
            text = text.str.replace_all(rf"(\d){_MARKS}(\d)", "${1}|${2}")
        text = text.str.replace_all(_MARKS, "")
    return text.str.strip_chars_start("0")


def lookalikes(labels: pl.Series) -> list[str]:
    """Each set of distinct labels that are spelt alike, as "'a' and 'A'"."""
    if if_whole_numbers(labels) is not None:
        return []
    frame = pl.DataFrame({"label": labels, "plain": plain(labels)})
    if frame["plain"].n_unique() == len(labels):
        return []
    alike = frame.filter(pl.col("plain").is_duplicated())
    sets = alike.group_by("plain", maintain_order=True).agg(pl.col("label").head(4))
    return ("'" + sets["label"].list.join("' and '") + "'").to_list()


def respelt(strangers: pl.Series, known: pl.Series) -> str:
    """A sentence on the strangers that are known labels but for their spelling, if any are."""
    spellings, wanted = (
        plain(x).str.replace_all("|", "", literal=True) for x in (known, strangers)
    )
    first = spellings.is_first_distinct()
    place = positions(wanted, spellings.filter(first))
    found = place >= 0
    if not found.any():
        return ""
    twins = known.filter(first).gather(place[found])
    pairs = "'" + strangers.filter(found) + "' and '" + twins + "'"
    return f" {found.sum():,} of them would match, but differ {DIFFER}: {listing(pairs, 5)}."
