"""The steps of an evaluation: read, REML, BLUP, PEV and the tables."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib import import_module

import jax
import numpy as np
import polars as pl
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxblup import limits
from jaxblup.arrays import HostMatrix
from jaxblup.cli.console import Console
from jaxblup.cli.devices import mesh_for
from jaxblup.cli.inputs import Inputs, memory_from, read_inputs
from jaxblup.exact.mode import exact_mode
from jaxblup.exact.planning import exact_is_cheap, sampling_is_quicker
from jaxblup.exact.solution import exact_solution
from jaxblup.exceptions import InputError
from jaxblup.genotypes.checks import genotype_checks
from jaxblup.inference.analysis import Analysis, used_records
from jaxblup.inference.fit import Fit
from jaxblup.inference.probes import precompile_probes
from jaxblup.inference.reml import reml
from jaxblup.io.gamma import gamma_table
from jaxblup.io.stored.checkpoints import Checkpoints
from jaxblup.keys import from_words
from jaxblup.model.index import index_weights
from jaxblup.model.named import at_variances, checked, structure_values
from jaxblup.model.terms import GENOTYPE_FUNCTIONS
from jaxblup.model.variances import Variances, as_matrices
from jaxblup.reliability.fixed_errors import fixed_standard_errors
from jaxblup.reliability.methods import precompile_guided
from jaxblup.reliability.pev import pev
from jaxblup.reliability.prediction_errors import PredictionErrors
from jaxblup.reliability.views import Wanted
from jaxblup.results.curves import index_at
from jaxblup.results.decomposition import decompose
from jaxblup.results.diagnostics import (
    Diagnostics,
    are_cheap,
    curves,
    diagnose,
    if_possible,
    summed_table,
    tolerance_for,
)
from jaxblup.results.evaluation import Evaluation
from jaxblup.results.markers import marker_effects, polygenic_effects
from jaxblup.results.means import means_table
from jaxblup.results.recipes import recipes_for
from jaxblup.results.tables import breeding_values, fixed_effects, random_effects
from jaxblup.results.trends import trends
from jaxblup.results.validation import late_records, validate
from jaxblup.sampling.schedule import Resources
from jaxblup.sampling.tally import Tally
from jaxblup.solve.blup import blup, tolerance
from jaxblup.solve.solution import Solution
from jaxblup.threads import meanwhile


def evaluate(arguments: Namespace, console: Console, checkpoints: Checkpoints) -> Evaluation:
    for_the_report = partial(import_module, "matplotlib.figure")
    with console.step("read", "Reading"), meanwhile(for_the_report) as imported:
        inputs = read_inputs(arguments)
        imported()
    model, tol = inputs.model, tolerance(inputs.model, arguments.tol)
    _check_requests(inputs, arguments)
    if arguments.sum:
        trait = model.traits[model.term().traits[0]]
        arguments.index = index_at(model, arguments.sum, trait=trait)
    job = _Job(inputs, arguments, console, checkpoints, mesh_for(model, arguments))
    has_factor, is_split = job.has_factor(), model.marker_mesh is not None
    is_alone = job.mesh is None and not is_split
    if inputs.variances is None:
        is_plain = not (structure_values(model) or model.families)
        fit = job.reml(precompiles=not has_factor and is_alone and is_plain)
        variances = fit.variances
    else:
        fit, variances = None, checked(model, inputs.variances)
    reports = is_split or not jax.process_index()  # split markers need every process
    has_samples = fit is not None and bool(fit.samples) and not model.families and reports
    # The likelihood is sampled now, and kept. The other steps leave a core idle at times.
    with meanwhile(lambda: fit and fit.loglik, has_samples and is_alone) as likelihood:
        with console.step("blup", "BLUP"):
            if fit and fit.method == "laplace":
                solution = fit.solution
            elif has_factor:
                solve = exact_mode if model.families else exact_solution
                solution = solve(*at_variances(model, variances), memory_from(arguments))
            else:
                solution = blup(model, variances, tol=tol)
        errors = job.pev(variances, solution) if model.terms and arguments.pev != "none" else None
        if has_samples:
            with console.step("reml", "The likelihood"):
                likelihood()
    with console.step("write", "Tables"):
        tables = job.tables(variances, solution, errors)
    options = {
        "memory": memory_from(arguments),
        "has_factor": has_factor,
        "tol": tolerance_for(model),
    }
    analysis = Analysis.at(model, variances, solution, fit=fit, **options)
    diagnostics = None
    if solution.converged and (job.diagnoses(analysis) or arguments.means):
        with console.step("diagnostics", "Tests and residuals"):
            diagnostics = if_possible(
                "Tests, means or residuals", partial(job.diagnose, analysis, tables)
            )
    summed = partial(summed_table, model, variances, fit, arguments.sum)
    return Evaluation(
        model=model,
        fit=fit,
        variances=variances,
        solution=solution,
        errors=errors,
        tables=tables,
        diagnostics=diagnostics,
        curves=if_possible("The curves", partial(curves, model, variances, fit)),
        summed=arguments.sum and if_possible("The sum's variances", summed),
        seed=arguments.seed,
        seconds=console.seconds,
        warnings=console.warnings,
    )


def _check_requests(inputs: Inputs, arguments: Namespace) -> None:
    """Refuse now the tables that could not be made after the work."""
    model = inputs.model
    if arguments.index:
        index_weights(model.term(), arguments.index)
    if arguments.parts and model.term().structure.pedigree() is None:
        raise InputError(
            "--parts needs animal() or sire_mgs() as the first genetic term, and no --gamma."
        )
    if arguments.validate:
        late_records(model, inputs.dates, arguments.validate[1])
    for recipe in (
        recipes_for(model, used_records(model), arguments.means, {}) if arguments.means else ()
    ):
        recipe.targets(None, limits.CONTRASTS)


@dataclass(frozen=True)
class _Job:
    inputs: Inputs
    arguments: Namespace
    console: Console
    checkpoints: Checkpoints
    mesh: Mesh | None

    def key(self, step: str) -> PRNGKeyArray:
        """Each step has its own stream, so that one's options do not change another's result."""
        words = [("reml", "pev", "fixed", "residuals").index(step), self.arguments.seed]
        return from_words(np.array(words, np.uint32))

    def has_factor(self) -> bool:
        """Whether another step makes the exact factor, which then gives the solution too."""
        arguments, model = self.arguments, self.inputs.model
        methods = [arguments.pev] if model.terms else []
        is_sampled = arguments.reml == "auto" and sampling_is_quicker(model)
        methods += [arguments.reml] if self.inputs.variances is None and not is_sampled else []
        if arguments.tol is not None or arguments.coordinator:
            return False
        if "exact" in methods:
            return True
        return "auto" in methods and exact_is_cheap(model, memory_from(arguments))

    def precompile(self) -> None:
        """The programs that follow Monte Carlo REML, for a core that it leaves idle."""
        model, arguments, key = self.inputs.model, self.arguments, self.key("pev")
        sizes = {name: len(model.effects(name)) for name in model.variance_names}
        variances = as_matrices(model, {name: np.eye(size) for name, size in sizes.items()})
        precompile_probes(model, variances, key)
        has_guides = model.terms and model.has_guide
        if has_guides and arguments.pev in ("auto", "guided") and arguments.samples is None:
            views = Wanted(index=arguments.index).views(model, variances)
            precompile_guided(
                model, variances, views, key, Resources(memory=memory_from(arguments))
            )

    def reml(self, precompiles: bool) -> Fit:
        arguments = self.arguments
        with self.console.step("reml", "REML") as update, ExitStack() as beside:

            def watch(round_: int, distance: float) -> None:
                update(f"round {round_}, {distance:.2g} standard errors to go", None)
                if precompiles and round_ == 1:  # REML's own programs come first
                    beside.enter_context(meanwhile(self.precompile))

            return reml(
                self.inputs.model,
                key=self.key("reml"),
                method=arguments.reml,
                samples=arguments.reml_samples,
                start=self.inputs.start,
                fixed=self.inputs.fixed,
                max_rounds=arguments.reml_rounds,
                callback=watch,
                checkpoints=self.checkpoints,
                memory=memory_from(arguments),
                mesh=self.mesh,
            )

    def pev(self, variances: Variances, solution: Solution) -> PredictionErrors:
        arguments = self.arguments
        with self.console.step("pev", "PEV") as update:

            def watch(tally: Tally, total: int) -> None:
                update(f"{int(tally.samples)} of {total} samples", int(tally.samples) / total)

            return pev(
                self.inputs.model,
                variances,
                key=self.key("pev"),
                method=arguments.pev,
                samples=arguments.samples,
                precision=arguments.precision,
                index=arguments.index,
                callback=watch,
                checkpoints=self.checkpoints,
                memory=memory_from(arguments),
                mesh=self.mesh,
                solution=solution,
            )

    def tables(
        self, variances: Variances, solution: Solution, errors: PredictionErrors | None
    ) -> dict[str, pl.DataFrame]:
        model, arguments, tables = self.inputs.model, self.arguments, {}
        about = model.description.terms
        if model.terms and not about[model.term().name].is_grid:
            values = breeding_values(model, solution, errors, index=arguments.index)
            if arguments.parts:
                values = values.hstack(decompose(model, variances, solution).drop("id"))
            tables["breeding_values"] = values
            pedigree = about[model.term().name].pedigree
            if pedigree is not None and not np.isnan(pedigree.born).all():
                tables["trends"] = trends(model, solution)
        tables |= self._genomic_tables(variances, solution)
        if arguments.validate:
            cut = arguments.validate[1]
            tables["validation"] = validate(model, variances, self.inputs.dates, cut)
        fixed = fixed_effects(model, solution, self._fixed_errors(variances, solution, errors))
        random = random_effects(model, solution, errors)
        return tables | {"effects": pl.concat([fixed, random], how="diagonal")}

    def diagnoses(self, analysis: Analysis) -> bool:
        arguments, model = self.arguments, self.inputs.model
        if arguments.residuals or arguments.diagnostics != "auto":
            return arguments.residuals or arguments.diagnostics == "yes"
        if arguments.coordinator or model.marker_mesh is not None:
            return False
        return (arguments.pev != "none" and are_cheap(model)) or analysis.is_exact

    def diagnose(self, analysis: Analysis, tables: dict[str, pl.DataFrame]) -> Diagnostics | None:
        """It adds to the tables."""
        if self.arguments.means:
            tables["means"] = means_table(analysis, self.arguments.means)
        if not self.diagnoses(analysis):
            return None
        thorough = self.arguments.diagnostics == "yes"
        diagnostics = diagnose(analysis, self.key("residuals"), tables.get("trends"), thorough)
        if self.arguments.residuals:
            tables["residuals"] = diagnostics.residuals
        if diagnostics.trends is not None:
            tables["trends"] = diagnostics.trends
        return diagnostics

    def _genomic_tables(self, variances: Variances, solution: Solution) -> dict[str, pl.DataFrame]:
        model, tables = self.inputs.model, {}
        about, pedigree = model.description, self.inputs.pedigree
        functions = {term.function for term in about.terms.values() if not term.environment}
        if functions.intersection(GENOTYPE_FUNCTIONS):
            tables["markers"] = marker_effects(model, variances, solution)
        if "single_step" in functions:
            tables["polygenic"] = polygenic_effects(model, variances, solution)
        if about.genotypes is not None:
            checks = genotype_checks(about.genotypes, pedigree)
            tables["animal_checks"], tables["marker_checks"] = checks
        if self.arguments.gamma == "estimate" and pedigree and pedigree.gamma is not None:
            tables["gamma"] = gamma_table(pedigree.groups, pedigree.gamma)
        return tables

    def _fixed_errors(
        self, variances: Variances, solution: Solution, errors: PredictionErrors | None
    ) -> HostMatrix | None:
        """They come with exact PEV, whose factor holds them; otherwise only if asked for."""
        is_exact = errors is not None and errors.method == "exact"
        if not (is_exact or self.arguments.fixed_errors):
            return None
        return fixed_standard_errors(
            self.inputs.model,
            variances,
            key=self.key("fixed"),
            method="exact" if is_exact else "auto",
            memory=memory_from(self.arguments),
            solution=solution,
        )
