"""Parse one line of a VCF: its calls (GT), its doses (DS), and which calls have no reads."""

import re
import zlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxblup.arrays import HostMask
from jaxblup.exceptions import InputError
from jaxblup.genotypes.genotypes import HIGHEST_PLOIDY

FIXED = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_GT = re.compile(r"[/|]?([0-9]+|\.)([/|]([0-9]+|\.))*")
_ZEROS = re.compile(r"0(,0)*")
_DEPTHS = ("DP", "AD", "NR")  # NR is the depth as Platypus writes it

Call = tuple[int | None, ...]  # the alleles of one GT: 0 for REF, None where missing
Dosages = Float[np.ndarray, "alternatives samples"]


class Site(NamedTuple):
    """What is known of each sample is kept compressed, since only the whole file shows the ploidy,
    and whether its calls were imputed."""

    line: int
    chromosome: str
    position: int
    name: str
    reference: str
    alternatives: list[str]
    passed: bool  # its FILTER
    has_field: bool  # whether its FORMAT has a field that genotypes are taken from
    calls: list[Call]  # each stands once for the samples with reads, and once for those without
    counts: list[int]  # of the samples with each call
    lacks_reads: list[bool]  # for each call
    compressed_places: bytes
    compressed_dosages: bytes | None

    @property
    def places(self) -> Int[np.ndarray, " samples"]:
        """The place of each sample's call in `calls`."""
        data = zlib.decompress(self.compressed_places)
        return np.frombuffer(data, np.min_scalar_type(len(self.calls)))

    @property
    def dosages(self) -> Dosages | None:
        """The DS of the samples whose dose is to come from it, and NaN for the others."""
        if self.compressed_dosages is None:
            return None
        data = zlib.decompress(self.compressed_dosages)
        return np.frombuffer(data).reshape(len(self.alternatives), -1)

    @property
    def has_complete_call(self) -> bool:
        return any(None not in call for call in self.calls)


def parse_site(source: str, line: int, cells: list[str], samples: list[str], field: str) -> Site:
    """`field` is "GT", "DS" or "auto", as `vcf_field` of `read_genotypes`."""
    chromosome, position, marker, reference, alt, _, verdict, _, layout = cells[: len(FIXED)]
    where, keys, entries = f"{source}, line {line}", layout.split(":"), cells[len(FIXED) :]
    if not re.fullmatch(r"[0-9]{1,18}", position):
        raise InputError(f"{where}: the position '{position[:80]}' is not a whole number.")
    alternatives = [_bases(allele) for allele in alt.split(",")]
    texts = _field(entries, keys, "GT")
    parsed = {gt: _call(gt, 0 if alt == "." else len(alternatives)) for gt in dict.fromkeys(texts)}
    for gt in (gt for gt, call in parsed.items() if not call):
        raise InputError(
            f"{where}, sample '{samples[texts.index(gt)]}': '{gt[:80]}' is no genotype "
            f"of a site whose ALT is '{alt[:80]}'."
        )
    lacks_reads = _lacks_reads(entries, keys) if field != "GT" else np.zeros(len(entries), bool)
    numbers = {gt: number for number, gt in enumerate(parsed)}
    kinds = np.fromiter(map(numbers.__getitem__, texts), int, len(texts))
    distinct = list(parsed.values())

    dosages = None
    if "DS" in keys and field != "GT":
        is_uncalled = np.array([None in call for call in distinct])[kinds]
        wanted = is_uncalled | (field == "DS")
        if wanted.any():
            is_only_source = bool(wanted.all())
            given = _field(entries, keys, "DS")
            dosages = _dosages(where, given, samples, len(alternatives), is_only_source)
            # Without a call and without reads, a DS of 0 only fills the place.
            is_filler = is_uncalled & lacks_reads & (dosages == 0).all(axis=0) & ("GT" in keys)
            dosages[:, ~wanted | is_filler] = np.nan
        lacks_reads[:] = False  # a call beside a DS was imputed, and needs no reads

    # A call without reads is counted apart from the same call with reads.
    kinds = 2 * kinds + lacks_reads
    counts = np.bincount(kinds)
    present = np.flatnonzero(counts).tolist()
    places = (np.cumsum(counts > 0) - 1).astype(np.min_scalar_type(len(present)))[kinds]
    return Site(
        line=line,
        chromosome=chromosome,
        position=int(position),
        name=marker,
        reference=_bases(reference),
        alternatives=alternatives,
        passed=verdict.upper() in (".", "PASS"),
        has_field=field in keys or (field != "GT" and ("GT" in keys or "DS" in keys)),
        calls=[distinct[kind // 2] for kind in present],
        counts=counts[present].tolist(),
        lacks_reads=[kind % 2 == 1 for kind in present],
        compressed_places=zlib.compress(places.tobytes(), 1),
        compressed_dosages=None if dosages is None else zlib.compress(dosages.tobytes(), 1),
    )


def _bases(allele: str) -> str:
    """The allele with its bases in capitals, since a VCF may write them in either case."""
    return allele.upper() if re.fullmatch("[ACGTNacgtn]+", allele) else allele


def _field(entries: list[str], keys: list[str], key: str) -> list[str]:
    """One field of each sample, or "." where the site or the end of an entry leaves it out."""
    if key not in keys:
        return ["."] * len(entries)
    place = keys.index(key)
    if place == 0:
        return [entry.partition(":")[0] for entry in entries]
    split = (entry.split(":", place + 1) for entry in entries)
    return [fields[place] if len(fields) > place else "." for fields in split]


def _lacks_reads(entries: list[str], keys: list[str]) -> HostMask:
    """Whether each sample has no read that says anything of its genotype.

    Either the first depth that it gives is zero, or its likelihoods (PL) are all the same.
    """
    depths = ["."] * len(entries)
    for key in _DEPTHS:
        if key in keys and "." in depths:
            given = _field(entries, keys, key)
            depths = [new if old == "." else old for old, new in zip(depths, given)]
    lacks_reads = _is_zero(depths)
    if "PL" in keys and ":0,0,0" in "".join(entries):  # the search is quicker than the split
        likelihoods = _field(entries, keys, "PL")
        lacks_reads |= _is_zero(likelihoods) & np.array(["," in text for text in likelihoods])
    return lacks_reads


def _is_zero(texts: list[str]) -> HostMask:
    """Whether each text is a zero, or a list of zeros."""
    if zeros := set(filter(_ZEROS.fullmatch, set(texts))):
        return np.fromiter(map(zeros.__contains__, texts), bool, len(texts))
    return np.zeros(len(texts), bool)


def _call(gt: str, alternatives: int) -> Call:
    """The alleles of a GT, or an empty tuple if it does not fit a site with so many ALT alleles."""
    if not _GT.fullmatch(gt):
        return ()
    call = tuple(None if allele == "." else int(allele) for allele in re.findall(r"\d+|\.", gt))
    fits = len(call) <= HIGHEST_PLOIDY and all((allele or 0) <= alternatives for allele in call)
    return call if fits else ()


def _dosages(
    where: str, texts: list[str], samples: list[str], alternatives: int, is_only_source: bool
) -> Dosages:
    """A DS that is no number is an error if the site has no other source, and else is missing."""
    doses: dict[str, list[float]] = {}
    for ds in dict.fromkeys(texts):
        try:
            doses[ds] = [np.nan if dose == "." else float(dose) for dose in ds.split(",")]
        except ValueError:
            doses[ds] = []
        if len(doses[ds]) != alternatives:
            if is_only_source and ds != ".":
                raise InputError(
                    f"{where}, sample '{samples[texts.index(ds)]}': the DS '{ds[:80]}' is not a "
                    "number for each ALT."
                )
            doses[ds] = [np.nan] * alternatives
    return np.array([doses[ds] for ds in texts]).T
