"""Find each marker of a fit among the candidates' markers, and which allele they count."""

import numpy as np
import polars as pl

from jaxblup.arrays import HostIndex, HostMask
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.table import positions

_COLUMNS = {
    "allele": pl.String,
    "other_allele": pl.String,
    "chromosome": pl.String,
    "position": pl.Int64,
    "numbered_of": pl.Int64,
}
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
_SURE = 20  # odds at which an allele without a name is taken for the commoner one

# In a table of pairs the candidates' columns end in _new. A null is what a file does not say.
_COUNTED, _OTHER = pl.col("allele"), pl.col("other_allele")
_COUNTED_NEW, _OTHER_NEW = pl.col("allele_new"), pl.col("other_allele_new")
_MOVED = (pl.col("site") != pl.col("site_new")).fill_null(False)


def match_markers(markers: pl.DataFrame, genotypes: Genotypes) -> tuple[HostIndex, HostMask]:
    """Each marker's place in the genotypes, and whether they count its other allele."""
    old, new = _described(markers), _candidates(genotypes)
    place = _places(old, new)
    return place, _swapped(_pairs(old, new, place), genotypes, place)


def _described(markers: pl.DataFrame) -> pl.DataFrame:
    """With every column, and a `site` where chromosome and position are known."""
    absent = {
        name: pl.lit(None, kind) for name, kind in _COLUMNS.items() if name not in markers.columns
    }
    chromosome = pl.col("chromosome").str.to_uppercase().str.replace(r"^(CHR)?0*", "")
    placed = ~chromosome.is_in(["", "."]) & (pl.col("position") > 0)
    site = pl.concat_str(chromosome, pl.col("position"), separator=":")
    named = ~(_COUNTED == _OTHER).fill_null(False)
    # Where it is given no second allele, the bed-reader package writes A2.
    unfilled = (_OTHER == "A2") & (_COUNTED != "A1")
    return markers.with_columns(**absent).with_columns(
        site=pl.when(placed).then(site),
        allele=pl.when(named & (_COUNTED != ".")).then(_COUNTED),
        other_allele=pl.when(named & (_OTHER != ".") & ~unfilled.fill_null(False)).then(_OTHER),
    )


def _candidates(genotypes: Genotypes) -> pl.DataFrame:
    """PLINK writes 0 for an allele that no animal in the file has, so that 0 is no allele."""
    uncalled = genotypes.call_rates == 0
    no_counted = (_COUNTED == "0") & pl.Series(genotypes.means == 0)
    no_other = (_OTHER == "0") & pl.Series(uncalled | (genotypes.means == genotypes.ploidy))
    return _described(genotypes.marker_table()).with_columns(
        allele=pl.when(~no_counted).then(_COUNTED),
        other_allele=pl.when(~no_other).then(_OTHER),
        fixed_unnamed=(no_counted & _OTHER.is_null() & pl.Series(~uncalled)).fill_null(False),
    )


def _pairs(old: pl.DataFrame, new: pl.DataFrame, place: HostIndex) -> pl.DataFrame:
    """Side by side, with nulls where the place is -1."""
    rows = pl.Series(place).replace(-1, None)
    return old.hstack(new.select(pl.all().gather(rows).name.suffix("_new")))


def _agree(counted: pl.Expr, other: pl.Expr) -> pl.Expr:
    """Whether nothing speaks against these being the counted and the other allele of the fit."""
    clashes = [counted != _COUNTED, other != _OTHER, counted == _OTHER, other == _COUNTED]
    return ~pl.any_horizontal(clashes).fill_null(False)


def _agree_either_way(counted: pl.Expr = _COUNTED_NEW, other: pl.Expr = _OTHER_NEW) -> pl.Expr:
    return _agree(counted, other) | _agree(other, counted)


def _where(pairs: pl.DataFrame, condition: pl.Expr) -> HostMask:
    return pairs.with_columns(holds=condition.fill_null(False))["holds"].to_numpy()


def _places(old: pl.DataFrame, new: pl.DataFrame) -> HostIndex:
    by_name = positions(old["marker"], new["marker"])
    pairs = _pairs(old, new, by_name)
    numbered = pl.col("numbered_of").is_not_null() | pl.col("numbered_of_new").is_not_null()
    # A number is no name. Where both files have positions, it only tells twins at a site apart.
    has_sites = pl.col("site").is_not_null() & pl.lit(new["site"].count() > 0)
    is_twin = (pl.col("site") == pl.col("site_new")) & (pl.col("numbered_of") == len(new))
    misled = numbered & has_sites & ~(is_twin & _agree_either_way()).fill_null(False)
    named = (by_name >= 0) & ~_where(pairs, misled)
    place = np.where(named, by_name, _by_site(old, new, ~named))
    place = np.where(place < 0, _by_split_name(old, new), place) if (place < 0).any() else place
    by_number = named & _where(pairs, numbered & ~has_sites)
    shifted = bool((_where(pairs, numbered) & (place != by_name) & (place >= 0)).any())
    _refuse_absent(old, new, place < 0)
    _check_numbers(pairs.filter(by_number), len(new), shifted)
    _check_moved(pairs.filter(named).filter(_MOVED), new)
    return place


def _by_site(old: pl.DataFrame, new: pl.DataFrame, wanted: HostMask) -> HostIndex:
    """Of several markers at a site, the one with the same alleles; -1 if there is none."""
    theirs = new.with_row_index("place").select(pl.all().name.suffix("_new"))
    ours = old.with_row_index("row").filter(wanted)
    pairs = ours.join(theirs, left_on="site", right_on="site_new")
    known = _COUNTED_NEW.is_not_null().cast(pl.Int8) + _OTHER_NEW.is_not_null().cast(pl.Int8)
    pairs = pairs.with_columns(merit=pl.when(_agree_either_way()).then(1 + known).otherwise(0))
    best = pairs.filter(pl.col("merit") == pl.col("merit").max().over("row"))
    tied = best.filter(pl.col("row").is_duplicated() & (pl.col("merit") > 0))
    if len(tied):
        sites = listing(tied["site"].unique(maintain_order=True))
        raise InputError(
            f"The genotypes have several markers with the same alleles at {sites}, and no name "
            "tells them apart. Name them as in the fit, or keep one at each position."
        )
    place = np.full(len(old), -1)
    place[best["row"].to_numpy()] = best["place_new"].to_numpy()
    return place


def _by_split_name(old: pl.DataFrame, new: pl.DataFrame) -> HostIndex:
    """Match the parts of a split site by its name and the counted allele; -1 where that fails.

    A .raw file has no positions, and calls s0:G what other formats call s0:A:G.
    """

    def keys(markers: pl.DataFrame) -> pl.Series:
        name = pl.col("marker")
        for allele in (_COUNTED, _OTHER):
            name = name.str.strip_suffix(":" + allele.fill_null(""))
        is_named = pl.col("numbered_of").is_null()
        return markers.select(pl.when(is_named).then(name + ":" + _COUNTED)).to_series()

    if old["site"].count() and new["site"].count():
        return np.full(len(old), -1)
    wanted, given = keys(old), keys(new)
    usable = np.flatnonzero(given.is_unique() & given.is_not_null())
    place = np.append(usable, -1)[positions(wanted, given.gather(usable))]
    return np.where(wanted.is_unique(), place, -1)


def _refuse_absent(old: pl.DataFrame, new: pl.DataFrame, absent: HostMask) -> None:
    if absent.any():
        unnamed = ""
        if new["numbered_of"].count() and not new["site"].count():
            unnamed = (
                " Their markers have no names; give them a header, or markers= in read_genotypes."
            )
        raise InputError(
            f"The genotypes lack the markers {_names(old.filter(absent))}. "
            f"Theirs are like {_names(new.head(3))}.{unnamed}"
        )


def _check_numbers(pairs: pl.DataFrame, count: int, shifted: bool) -> None:
    """Markers that only their numbers pair are the same only if the two files are in step."""
    if not len(pairs):
        return
    counts = pairs.filter(pl.col("numbered_of_new").is_not_null())["numbered_of"].drop_nulls()
    reason = f"The markers {listing(pairs['marker'])} are matched only by their numbers"
    if shifted or (counts != count).any():
        sizes = (
            f" (the fit had {counts[0]:,} markers, and they have {count:,})" if len(counts) else ""
        )
        raise InputError(
            f"{reason}, but the candidates' markers are not in step with the fit's{sizes}. "
            "Give the markers names or positions in both files, and fit again."
        )
    if pairs["numbered_of"].null_count():
        warn(
            f"{reason}, which is right only if the candidates have the markers of the fit, in "
            "the same order. The marker table does not say how many those were.",
            DataWarning,
        )


def _check_moved(moved: pl.DataFrame, new: pl.DataFrame) -> None:
    """Another assembly moves markers. Names that were made by counting move to other markers."""
    if not len(moved):
        return
    moves = moved.select(pl.format("{} ({} in the fit, {} here)", "marker", "site", "site_new"))
    found = f"{len(moved):,} marker(s) have the name of the fit's, at another position"
    found += f": {listing(moves.to_series(), 3)}."
    taken = moved["site"].is_in(new["site"].drop_nulls().implode())
    if taken.sum() > len(moved) / 2:
        raise InputError(
            f"{found} The fit's positions are there under other names. To match by position, "
            "write . for the candidates' names; to match by name, drop the table's column position."
        )
    warn(f"{found} They are matched by name, which is right for another assembly.", DataWarning)


def _swapped(pairs: pl.DataFrame, genotypes: Genotypes, place: HostIndex) -> HostMask:
    _refuse_other_alleles(pairs)
    swapped = _where(pairs, ~_agree(_COUNTED_NEW, _OTHER_NEW))
    unchecked = swapped & _where(pairs, _OTHER.is_null() & _OTHER_NEW.is_null())
    if unchecked.any():
        warn(
            f"The candidates count another allele of {_names(pairs.filter(unchecked))}, so these "
            "doses are reversed. Neither file names both alleles, so a strand flip would not show.",
            DataWarning,
        )
    fixed = _where(pairs, pl.col("fixed_unnamed_new") & _COUNTED.is_not_null())
    if not fixed.any():
        return swapped
    copies = genotypes.call_rates[place[fixed]] * len(genotypes) * genotypes.ploidy
    _check_unnamed_alleles(pairs.filter(fixed), copies)
    return np.where(fixed, pairs["frequency"].to_numpy() > 0.5, swapped)


def _check_unnamed_alleles(pairs: pl.DataFrame, copies: np.ndarray) -> None:
    """A .raw file does not say which allele it is that all the candidates have."""
    frequencies = pairs["frequency"].to_numpy().clip(1e-9, 1 - 1e-9)
    log_odds = copies * abs(np.log(frequencies / (1 - frequencies)))
    unsure = log_odds < np.log(_SURE)
    names = _names(pairs.filter(unsure) if unsure.any() else pairs)
    found = f"The candidates all have one allele of {names}, and their file does not name it"
    remedy = "Give the .bed file, or write the .raw file with include-alt."
    if unsure.any():
        raise InputError(f"{found}. {remedy}")
    warn(f"{found}; it is taken to be the commoner one in the fit. {remedy}", DataWarning)


def _refuse_other_alleles(pairs: pl.DataFrame) -> None:
    is_digit = pl.coalesce(_COUNTED, _OTHER).str.contains(r"^\d$")
    is_digit_new = pl.coalesce(_COUNTED_NEW, _OTHER_NEW).str.contains(r"^\d$")
    wrong = pairs.filter(~_agree_either_way() | (is_digit != is_digit_new).fill_null(False))
    if not len(wrong):
        return
    alleles = (_COUNTED, _OTHER, _COUNTED_NEW, _OTHER_NEW)
    written = [allele.fill_null("?") for allele in alleles]
    shown = pl.format("{} ({}/{} in the fit, {}/{} here)", "marker", *written)
    complements = (allele.replace_strict(_COMPLEMENT, default=allele) for allele in alleles[2:])
    is_base = pl.coalesce(_COUNTED_NEW, _OTHER_NEW).is_in(list(_COMPLEMENT))
    flips = _where(wrong, is_base & ~is_digit & _agree_either_way(*complements)).sum()
    cause = (
        f"{flips:,} of them look like a strand flip; put both files on one strand (plink --flip)."
        if flips
        else "Write the alleles of both files in one way, or take these markers out of the fit."
    )
    raise InputError(
        f"{len(wrong):,} marker(s) have other alleles than in the fit: "
        f"{listing(wrong.select(shown).to_series(), 5)}. {cause}"
    )


def _names(markers: pl.DataFrame) -> str:
    """By site, where the name is only a number."""
    site = pl.when(pl.col("numbered_of").is_not_null()).then("site")
    return listing(markers.select(pl.coalesce(site, "marker")).to_series())
