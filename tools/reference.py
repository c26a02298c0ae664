"""Write docs/api.md from the docstrings of the public names. A test holds it to them."""

import ast
import functools
import inspect
import re
import textwrap
from pathlib import Path

import jaxblup as jb
from jaxblup.pedigree.relationship import Relationship

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs/api.md"
AREAS = {
    "Input": "read_pedigree read_genotypes read_matrix build_model File Pedigree Relationship "
    "Genotypes Model",
    "Covariances of your own": "Covariance EffectCovariance parameter",
    "Solving": "blup Solution Status predict",
    "Tables": "breeding_values fixed_effects random_effects decompose trends",
    "Genomics": "marker_effects polygenic_effects predict_genotypes genotype_checks GenotypeChecks "
    "with_metafounders estimate_gamma validate",
    "Prediction errors": "pev PredictionErrors animal_pev contrasts Contrasts connectedness "
    "selection_response fixed_standard_errors",
    "Variance components": "reml Fit Estimate likelihood_ratio_test",
    "Tests, means and diagnostics": "wald fixed_contrasts fixed_covariance means differences "
    "residuals variance_curve index_at",
    "Selection": "optimum_contributions Contributions",
    "Experiments": "log_likelihood reml_evidence RemlEvidence reml_loss reml_init reml_round "
    "reml_rounds RemlState cross_validate CrossValidation",
    "Long runs": "save load Checkpoints memory_allowed",
    "Simulated data": "simulate Simulation simulate_population Herds Recording Genome Population",
    "Older methods": " ".join(f"classical.{name}" for name in jb.classical.__all__),
    "Plots": " ".join(f"plots.{name}" for name in jb.plots.__all__),
    "Errors": "InputError FormulaError PedigreeError LimitError",
    "Warnings": "JaxblupWarning DataWarning PedigreeWarning ModelWarning AliasingWarning "
    "ConvergenceWarning",
}
# The public methods and properties. Public fields are those under a docstring's "Attributes".
MEMBERS = {
    "Pedigree": "ids table relationship",
    "Relationship": "matvec solve sample logdet diagonal dense sparse_inverse",
    "Genotypes": "ids kept",
    "Model": "traits observed weights rows levels effects with_response with_weights "
    "with_observed with_covariate with_structure",
    "Covariance": "size rank colour diagonal sparse_precision sparse_root",
    "EffectCovariance": "matrix",
    "PredictionErrors": "reliability accuracy samples converged",
    "Fit": "variances standard_errors monte_carlo_errors heritability repeatability formulas "
    "correlations estimate profile loglik loglik_error aic rounds boundary unidentified "
    "parameter_values parameter_errors parameter_monte_carlo_errors thresholds solution "
    "generalised_heritability",
    "RemlState": "variances",
    "RemlEvidence": "labels variances",
}
ALIASES = {
    "io/source.py": "FileSource TableSource MissingCodes",
    "arrays.py": "Scalar HostMatrix",
    "results/curves.py": "Points",
    "plots.py": "Fits",
    "covariance/parameters.py": "End",
    "io/matrices/read.py": "MatrixSource",
    "build/records.py": "Weights",
    "model/variances.py": "GivenVariances",
    "model/index.py": "IndexWeights",
    "reliability/contrasts.py": "ContrastWeights",
    "reliability/runs.py": "Watcher",
    "estimation/driver.py": "RoundWatcher",
}
OPENING = """# API

These names are the public surface, with the attributes given here. They are `jaxblup.__all__`, and
the `Relationship` of a pedigree. Other modules are private. `python tools/reference.py` writes this
page from the docstrings.

Tables are polars frames. Arrays by term are (levels, effects), in the order of `model.levels(term)`
and `model.effects(term)`. The examples use these names:"""
CLOSING = """A `Checkpoints` is a `Store`, `read_matrix` returns a `Matrix`, and the `moments` of
`PredictionErrors` are a `Tally`. Other types are described with their function's result."""
_UNFORMATTED = "<!-- fmt:off -->"  # or ruff would make the examples differ from their docstrings
_WIDTH = 88


def named(name):
    if name == "Relationship":  # reached through a pedigree
        return Relationship
    return functools.reduce(getattr, name.split("."), jb)


def sections(docstring):
    """The opening text under "", and each titled section's lines without their indent."""
    opening, *rest = re.split(r"^(\w+):\n", docstring, flags=re.M)
    titled = {title: textwrap.dedent(text).strip() for title, text in zip(rest[::2], rest[1::2])}
    return {"": opening.strip()} | titled


def entries(text):
    """The pairs of names and description in an Args or Attributes section."""
    return [" ".join(entry.split()).split(": ", 1) for entry in re.split(r"\n(?=\S)", text)]


def signature(name, function):
    parts, own = [], inspect.signature(function)
    for parameter in own.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        stars = "*" * (parameter.kind is parameter.VAR_POSITIONAL)
        parts.append(f"{stars}{parameter.name}: {parameter.annotation}{default}")
    result = "" if inspect.isclass(function) else f" -> {own.return_annotation}"
    line = f"{name}({', '.join(parts)}){result}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){result}"])


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in lines)


def code(text, language):
    return f"```{language}\n{text}\n```"


def member(owner, name):
    attribute = inspect.getattr_static(owner, name)
    description = " ".join(inspect.getdoc(attribute).split())
    if isinstance(attribute, property | functools.cached_property):
        return name, description
    arguments = list(inspect.signature(getattr(owner, name)).parameters)[1:]
    return f"{name}({', '.join(arguments)})", description


def heading(name):
    """A class is marked, since its anchor would be that of a function of the same name."""
    return f"class `{name}`" if inspect.isclass(named(name)) else f"`{name}`"


def link(name):
    anchor = re.sub(r"[`.]", "", heading(name)).lower().replace(" ", "-")
    return f"[`{name}`](#{anchor})"


def entry(name):
    thing = named(name)
    parts = sections(inspect.cleandoc(thing.__doc__))
    yield f"### {heading(name)}"
    if not inspect.isclass(thing) or "Args" in parts:
        yield code(signature(name, thing), "py")
    yield parts[""]
    if "Args" in parts:
        yield table(["Argument", "Meaning"], [(f"`{a}`", b) for a, b in entries(parts["Args"])])
    attributes = entries(parts["Attributes"]) if "Attributes" in parts else []
    attributes += [member(thing, own) for own in MEMBERS.get(name, "").split()]
    if attributes:
        yield table(["Attribute", "Meaning"], [(f"`{a}`", b) for a, b in attributes])
    if "Returns" in parts:
        yield f"**Returns:** {parts['Returns']}"
    if "Example" in parts:
        yield code(parts["Example"], "pycon")


def aliases():
    for file, names in ALIASES.items():
        source = (ROOT / "jaxblup" / file).read_text(encoding="utf-8")
        for node in ast.parse(source).body:
            if isinstance(node, ast.Assign | ast.AnnAssign):
                target = ast.unparse(getattr(node, "target", None) or node.targets[0])
                if target in names.split():
                    yield f"{target} = {ast.unparse(node.value)}"


def page():
    def links(names):
        return ", ".join(map(link, names.split()))

    set_up = textwrap.dedent(jb.__doc__[jb.__doc__.index("    >>>") :]).strip()
    blocks = [OPENING, _UNFORMATTED, code(set_up, "pycon")]
    blocks.append(table(["Area", "Names"], [(area, links(own)) for area, own in AREAS.items()]))
    for area, names in AREAS.items():
        blocks += [f"## {area}", *(block for name in names.split() for block in entry(name))]
    blocks += ["## Types in the signatures", code("\n".join(aliases()), "text"), CLOSING]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
