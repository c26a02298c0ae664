"""VCF: a marker for each ALT allele, with its dose from GT or from DS."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.genotypes.packing import pack_markers
from jaxblup.io.genotypes.calls import Calls, Reading
from jaxblup.io.genotypes.vcf_site import FIXED, Call, Site, parse_site
from jaxblup.io.tables.lines import Text
from jaxblup.io.tables.read import read_table

_SCHEMA = dict.fromkeys(["marker", "allele", "other_allele", "chromosome"], pl.String)
_IMPUTED = 0.05  # the share of the calls without reads that have ALT, from which they were imputed


def read_vcf(text: Text, reading: Reading) -> Calls:
    name = str(text.file)
    reading.refuse_coding(name, "a VCF")
    reading.refuse_family_ids(name)
    rows = _rows(text)
    _, header = next(rows)
    samples = header[len(FIXED) :]
    field = reading.vcf_field
    sites = [parse_site(name, line, cells, samples, field) for line, cells in rows]
    if not sites:
        raise InputError(f"{name} holds no markers.")
    _require_field(name, sites, field)
    ploidy, are_imputed = _ploidy(name, sites, samples, reading), _are_imputed(sites)
    doses = (
        row for site in sites for row in _doses(name, site, samples, ploidy, field, are_imputed)
    )
    codes = pack_markers(doses, len(samples), ploidy)
    _warn_of_sites(name, sites, ploidy, field)
    _warn_of_calls_without_reads(name, sites, are_imputed)
    markers = [
        (site.name, allele, site.reference, site.chromosome, site.position)
        for site in sites
        for allele in site.alternatives
    ]
    table = pl.DataFrame(markers, {**_SCHEMA, "position": pl.Int64}, orient="row")
    ids = read_table({"id": samples}, f"samples of {name}", len).labels("id")
    are_called = [site.has_complete_call for site in sites if site.compressed_dosages is not None]
    has_filled_calls = field == "auto" and bool(are_called) and all(are_called)
    return Calls(name, ids, table, codes, ploidy, has_filled_calls=has_filled_calls)


def _rows(text: Text) -> Iterator[tuple[int, list[str]]]:
    """The header, and then each site, with the numbers of their lines."""
    header: list[str] = []
    separator: str | None = "\t"
    for number, line in enumerate(text.lines, 1):
        line = line.replace('"', "").strip()
        is_header = line[:6].upper() == FIXED[0]
        if not line or (not is_header and (line.startswith("#") or not header)):
            continue
        if not header:
            separator = "\t" if "\t" in line else None
        cells = line.split(separator)
        if " " in line:
            cells = [cell.strip() for cell in cells]
        where = f"{text.file}, line {number}"
        if not header:
            if [cell.upper() for cell in cells[: len(FIXED)]] != FIXED or len(cells) == 9:
                raise InputError(
                    f"{where}: a VCF with genotypes has the columns {' '.join(FIXED)}, and then "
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


def _require_field(name: str, sites: list[Site], field: str) -> None:
    """Refuse a file in which no site has the field that the doses are to come from."""
    if field == "DS" and all(site.compressed_dosages is None for site in sites):
        raise InputError(f"No site of {name} has DS in its FORMAT. Leave out --vcf-field.")
    if not any(site.has_field for site in sites):
        if field == "GT":
            raise InputError(f"No site of {name} has GT in its FORMAT. Leave out --vcf-field.")
        raise InputError(
            f"{name} holds no genotypes: the FORMAT of every site has neither GT nor DS. Call or "
            "impute the genotypes first, for example with bcftools call."
        )


def _copies(sites: list[Site]) -> Counter[int]:
    """How many complete calls have each number of alleles."""
    copies: Counter[int] = Counter()
    for site in sites:
        for call, count in zip(site.calls, site.counts):
            if None not in call:
                copies[len(call)] += count
    return copies


def _ploidy(name: str, sites: list[Site], samples: list[str], reading: Reading) -> int:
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
                sample = samples[int(np.argmax(site.places == place))]
                raise InputError(
                    f"{name}, line {site.line}, sample '{sample}': a call of {len(call)} alleles, "
                    f"where the ploidy is {ploidy}. If the ploidies are mixed, "
                    f"--ploidy {max(copies)} scales every dose to the highest."
                )
    return ploidy


def _are_imputed(sites: list[Site]) -> bool:
    """Whether the calls without reads were imputed. A caller that only fills them in writes 0/0."""
    has_alt: Counter[bool] = Counter()
    for site in sites:
        for call, count, lacks_reads in zip(site.calls, site.counts, site.lacks_reads):
            if lacks_reads and None not in call:
                has_alt[any(call)] += count
    return has_alt[True] > _IMPUTED * has_alt.total()


def _doses(
    name: str, site: Site, samples: list[str], ploidy: int, field: str, are_imputed: bool
) -> Float[np.ndarray, "alternatives samples"]:
    alleles, places = range(1, len(site.alternatives) + 1), site.places
    by_call = np.array([[_dose(call, allele, ploidy) for call in site.calls] for allele in alleles])
    if not are_imputed:
        by_call[:, site.lacks_reads] = np.nan
    doses, dosages = by_call[:, places], site.dosages
    if dosages is None:
        return doses
    is_outside = (dosages < 0) | (dosages > ploidy)
    if field == "DS" or not site.has_complete_call:
        for allele, sample in np.argwhere(is_outside)[:1]:
            dose = dosages[allele, sample]
            raise InputError(
                f"{name}, line {site.line}, sample '{samples[sample]}': the DS {dose:g} is no "
                f"dose of 0 to {ploidy}." + " State a higher ploidy with --ploidy." * bool(dose > 0)
            )
    dosages = np.where(is_outside, np.nan, dosages)  # beside calls, -1 may stand for no dose
    # The DS of a haploid call is scaled as the call is, unless the file has scaled it already.
    sizes = {len(call) for call in site.calls if None not in call}
    copies = np.array([len(call) if len(call) in sizes else ploidy for call in site.calls])[places]
    if not (dosages > copies).any():
        dosages = dosages * (ploidy / copies)
    return np.where(np.isnan(dosages), doses, dosages)


def _dose(call: Call, allele: int, ploidy: int) -> float:
    return np.nan if None in call else call.count(allele) * ploidy / len(call)


def _warn_of_sites(name: str, sites: list[Site], ploidy: int, field: str) -> None:
    """Say where reading the file took a decision."""

    def is_partial(call: Call) -> bool:
        return None in call and set(call) != {None}

    def is_short(call: Call) -> bool:
        return None not in call and len(call) < ploidy

    fields = "no GT" if field == "GT" else "neither GT nor DS"
    findings = {
        f"have {fields} in their FORMAT, and are taken as uncalled": [
            site.line for site in sites if not site.has_field
        ],
        "have several ALT alleles, and each is a marker": [
            site.line for site in sites if len(site.alternatives) > 1
        ],
        "did not pass their FILTER, and are used all the same": [
            site.line for site in sites if not site.passed
        ],
        "have calls that lack some alleles, and those calls are taken as missing": [
            site.line
            for site in sites
            if site.compressed_dosages is None and any(map(is_partial, site.calls))
        ],
        f"have calls of fewer than {ploidy} alleles, whose doses are scaled to {ploidy}": [
            site.line for site in sites if any(map(is_short, site.calls))
        ],
    }
    for finding, lines in findings.items():
        if lines:
            warn(f"{name}: {len(lines):,} site(s) {finding} (line {listing(lines)}).", DataWarning)


def _warn_of_calls_without_reads(name: str, sites: list[Site], are_imputed: bool) -> None:
    found = [
        (site.line, count)
        for site in sites
        for call, count, lacks_reads in zip(site.calls, site.counts, site.lacks_reads)
        if lacks_reads and None not in call
    ]
    if not found:
        return
    lines, counts = zip(*found)
    decision = (
        "They are used, because they are not all 0/0, and so seem to have been imputed"
        if are_imputed
        else "They are taken as missing, because some callers write 0/0 for a missing call"
    )
    warn(
        f"{name}: {sum(counts):,} call(s) have no reads: their depth is 0, or their PL favours no "
        f"genotype (line {listing(dict.fromkeys(lines))}). {decision}. --vcf-field GT takes every "
        "call as it is written, without this warning.",
        DataWarning,
    )
