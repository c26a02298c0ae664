"""VCF: a marker for each ALT allele, with its dose from GT or, failing that, from DS."""

import re
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxblup.arrays import HostVector
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.genotypes.genotypes import HIGHEST_PLOIDY
from jaxblup.genotypes.packing import pack_markers
from jaxblup.io.genotypes.calls import Calls, Reading
from jaxblup.io.tables.lines import Text
from jaxblup.io.tables.read import read_table

_FIXED = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_GT = re.compile(r"[/|]?([0-9]+|\.)([/|]([0-9]+|\.))*")
_SCHEMA = dict.fromkeys(["marker", "allele", "other_allele", "chromosome"], pl.String)

Call = tuple[int | None, ...]  # the alleles of one GT: 0 for REF, None where missing


class _Site(NamedTuple):
    line: int
    chromosome: str
    position: int
    name: str
    reference: str
    alternatives: list[str]
    passed: bool  # its FILTER
    calls: list[Call]  # the distinct ones
    counts: list[int]  # of the samples with each
    compressed: bytes  # `samples`, since only the whole file shows the ploidy

    @property
    def samples(self) -> Int[np.ndarray, " samples"] | Float[np.ndarray, "alternatives samples"]:
        """Each one's place in `calls` or, without calls, its DS."""
        data = zlib.decompress(self.compressed)
        if self.calls:
            return np.frombuffer(data, np.min_scalar_type(len(self.calls)))
        return np.frombuffer(data).reshape(len(self.alternatives), -1)


def read_vcf(text: Text, reading: Reading) -> Calls:
    name = str(text.file)
    reading.refuse_coding(name, "a VCF")
    reading.refuse_family_ids(name)
    rows = _rows(text)
    _, header = next(rows)
    samples = header[len(_FIXED) :]
    sites = [_site(name, line, cells, samples) for line, cells in rows]
    if not sites:
        raise InputError(f"{name} holds no markers.")
    ploidy = _ploidy(name, sites, samples, reading)
    doses = (row for site in sites for row in _doses(name, site, samples, ploidy))
    codes = pack_markers(doses, len(samples), ploidy)
    _warn_of_sites(name, sites, ploidy)
    markers = [
        (site.name, allele, site.reference, site.chromosome, site.position)
        for site in sites
        for allele in site.alternatives
    ]
    table = pl.DataFrame(markers, {**_SCHEMA, "position": pl.Int64}, orient="row")
    ids = read_table({"id": samples}, f"samples of {name}", len).labels("id")
    return Calls(name, ids, table, codes, ploidy)


def _rows(text: Text) -> Iterator[tuple[int, list[str]]]:
    """The header, and then each site, with the numbers of their lines."""
    header: list[str] = []
    separator: str | None = "\t"
    for number, line in enumerate(text.lines, 1):
        line = line.replace('"', "").strip()
        is_header = line[:6].upper() == _FIXED[0]
        if not line or (not is_header and (line.startswith("#") or not header)):
            continue
        if not header:
            separator = "\t" if "\t" in line else None
        cells = line.split(separator)
        if " " in line:
            cells = [cell.strip() for cell in cells]
        where = f"{text.file}, line {number}"
        if not header:
            if [cell.upper() for cell in cells[: len(_FIXED)]] != _FIXED or len(cells) == 9:
                raise InputError(
                    f"{where}: a VCF with genotypes has the columns {' '.join(_FIXED)}, and then "
                    "one for each sample, with tabs between them."
                )
            header = cells
        elif is_header:  # files joined end to end repeat their header
            if cells != header:
                raise InputError(f"{where}: a second header, with other samples than the first.")
            continue
        if len(cells) != len(header):
            raise InputError(f"{where}: {len(cells)} cell(s) where the header has {len(header)}.")
        yield number, cells
    if not header:
        raise InputError(f"{text.file} is a VCF without its #CHROM line.")


def _site(name: str, line: int, cells: list[str], samples: list[str]) -> _Site:
    chromosome, position, marker, reference, alt, _, verdict, _, layout = cells[: len(_FIXED)]
    where, keys, entries = f"{name}, line {line}", layout.split(":"), cells[len(_FIXED) :]
    if not re.fullmatch(r"[0-9]{1,18}", position):
        raise InputError(f"{where}: the position '{position[:80]}' is not a whole number.")
    if "GT" not in keys and "DS" not in keys:
        raise InputError(f"{where}: the FORMAT '{layout[:80]}' has neither GT nor DS.")
    alternatives = [_bases(allele) for allele in alt.split(",")]
    calls: list[Call] = []
    counts: list[int] = []
    if "GT" in keys:
        texts = _field(entries, keys, "GT")
        tally = Counter(texts)
        for gt in tally:
            calls.append(_call(gt, 0 if alt == "." else len(alternatives)))
            if not calls[-1]:
                raise InputError(
                    f"{where}, sample '{samples[texts.index(gt)]}': '{gt[:80]}' is no genotype "
                    f"of a site whose ALT is '{alt[:80]}'."
                )
        counts = list(tally.values())
        places = {gt: place for place, gt in enumerate(tally)}
        values = np.fromiter(map(places.__getitem__, texts), np.min_scalar_type(len(places)))
    if "DS" in keys and all(None in call for call in calls):
        calls, counts = [], []
        values = _dosages(where, _field(entries, keys, "DS"), samples, len(alternatives))
    passed = verdict.upper() in (".", "PASS")
    about = (line, chromosome, int(position), marker, _bases(reference), alternatives, passed)
    return _Site(*about, calls, counts, zlib.compress(values.tobytes(), 1))


def _bases(allele: str) -> str:
    """They may be written in either case."""
    return allele.upper() if re.fullmatch("[ACGTNacgtn]+", allele) else allele


def _field(entries: list[str], keys: list[str], key: str) -> list[str]:
    """One field of each sample. Those at the end of an entry may be left out."""
    place = keys.index(key)
    if place == 0:
        return [entry.partition(":")[0] for entry in entries]
    fields = (entry.split(":", place + 1) for entry in entries)
    return [own[place] if len(own) > place else "." for own in fields]


def _call(gt: str, alternatives: int) -> Call:
    """Empty if it is no call of a site with so many ALT alleles."""
    if not _GT.fullmatch(gt):
        return ()
    call = tuple(None if allele == "." else int(allele) for allele in re.findall(r"\d+|\.", gt))
    fits = len(call) <= HIGHEST_PLOIDY and all((allele or 0) <= alternatives for allele in call)
    return call if fits else ()


def _dosages(
    where: str, texts: list[str], samples: list[str], alternatives: int
) -> Float[np.ndarray, "alternatives samples"]:
    doses = {".": [np.nan] * alternatives}
    for ds in dict.fromkeys(texts).keys() - {"."}:
        try:
            doses[ds] = [np.nan if dose == "." else float(dose) for dose in ds.split(",")]
        except ValueError:
            doses[ds] = []
    for sample, ds in zip(samples, texts):
        if len(doses[ds]) != alternatives:
            raise InputError(
                f"{where}, sample '{sample}': the DS '{ds[:80]}' is not a number for each ALT."
            )
    return np.array([doses[ds] for ds in texts]).T


def _copies(sites: list[_Site]) -> Counter[int]:
    """How many complete calls have each number of alleles."""
    copies: Counter[int] = Counter()
    for site in sites:
        for call, count in zip(site.calls, site.counts):
            if None not in call:
                copies[len(call)] += count
    return copies


def _ploidy(name: str, sites: list[_Site], samples: list[str], reading: Reading) -> int:
    """As stated, or that of most calls. Haploid calls, as on X and Y, go with any."""
    copies = _copies(sites)
    if not copies:
        return int(reading.ploidy or 2)
    several = Counter({size: count for size, count in copies.items() if size > 1})
    usual = several.most_common(1)[0][0] if several else 1
    ploidy = int(reading.ploidy or usual)
    if several and ploidy not in several:
        raise InputError(
            f"{name} has calls of {listing(sorted(copies))} allele(s), and not of "
            f"{ploidy} (--ploidy). Call the genotypes at that ploidy, or leave the option out."
        )
    for site in sites:
        for place, call in enumerate(site.calls):
            if None not in call and len(call) > ploidy:
                sample = samples[int(np.argmax(site.samples == place))]
                raise InputError(
                    f"{name}, line {site.line}, sample '{sample}': a call of {len(call)} alleles, "
                    f"where the ploidy is {ploidy}. If the ploidies are mixed, "
                    f"--ploidy {max(copies)} scales every dose to the highest."
                )
    return ploidy


def _doses(name: str, site: _Site, samples: list[str], ploidy: int) -> Iterator[HostVector]:
    if not site.calls:
        for allele, sample in np.argwhere((site.samples < 0) | (site.samples > ploidy))[:1]:
            dose = site.samples[allele, sample]
            raise InputError(
                f"{name}, line {site.line}, sample '{samples[sample]}': the DS {dose:g} is no "
                f"dose of 0 to {ploidy}." + " State a higher ploidy with --ploidy." * bool(dose > 0)
            )
        yield from site.samples
        return
    for allele in range(1, len(site.alternatives) + 1):
        doses = [_dose(call, allele, ploidy) for call in site.calls]
        yield np.array(doses)[site.samples]


def _dose(call: Call, allele: int, ploidy: int) -> float:
    return np.nan if None in call else call.count(allele) * ploidy / len(call)


def _warn_of_sites(name: str, sites: list[_Site], ploidy: int) -> None:
    """Say where reading the file took a decision."""

    def is_partial(call: Call) -> bool:
        return None in call and set(call) != {None}

    def is_short(call: Call) -> bool:
        return None not in call and len(call) < ploidy

    findings = {
        "have several ALT alleles, and each is a marker": [
            site.line for site in sites if len(site.alternatives) > 1
        ],
        "did not pass their FILTER, and are used all the same": [
            site.line for site in sites if not site.passed
        ],
        "have calls that lack some alleles, and those calls are taken as missing": [
            site.line for site in sites if any(map(is_partial, site.calls))
        ],
        f"have calls of fewer than {ploidy} alleles, whose doses are scaled to {ploidy}": [
            site.line for site in sites if any(map(is_short, site.calls))
        ],
    }
    for finding, lines in findings.items():
        if lines:
            warn(f"{name}: {len(lines):,} site(s) {finding} (line {listing(lines)}).", DataWarning)
