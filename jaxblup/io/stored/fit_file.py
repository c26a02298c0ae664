"""fit.json: what a run did and found. Later releases read every earlier `format`."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxblup import __version__
from jaxblup.build.bases import bases_of
from jaxblup.results.evaluation import Evaluation
from jaxblup.solve.cg import Status

FORMAT = 1
_OF_REML = (
    "method",
    "converged",
    "rounds",
    "samples",
    "reason",
    "boundary",
    "unidentified",
    "history",
)


def write_fit(evaluation: Evaluation, files: list[str], path: Path) -> None:
    model, fit = evaluation.model, evaluation.fit
    solution, errors, diagnostics = evaluation.solution, evaluation.errors, evaluation.diagnostics
    content: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "model": model.description.formula.text,
        "records": len(model.y),
        "seed": evaluation.seed,
        "converged": evaluation.converged,
        "effects": {name: model.effects(name) for name in model.variance_names},
        "variances": {name: evaluation.variances[name] for name in model.variance_names},
        "parameters": evaluation.parameters,
        "thresholds": fit.thresholds if fit else dict(solution.thresholds),
        "links": {model.traits[t]: family.link for t, family in model.non_gaussian.items()},
        "classes": {model.traits[t]: f.classes for t, f in model.non_gaussian.items() if f.classes},
        "bases": bases_of(model.description),
        "standard_errors": fit and fit.standard_errors,
        "monte_carlo_errors": fit and fit.monte_carlo_errors,
        "parameter_errors": fit and fit.parameter_errors,
        "parameter_monte_carlo_errors": fit and fit.parameter_monte_carlo_errors,
        "correlations": evaluation.correlations,
        "loglik": fit and fit.loglik,
        "loglik_error": fit and fit.loglik_error,
        "aic": fit and fit.aic,
        "heritability": fit and {label: one._asdict() for label, one in fit.heritability.items()},
        "formulas": fit and fit.formulas,
        "term": model.term().name if model.terms else None,
        "reml": {"method": "given", "converged": True, "rounds": 0, "samples": None},
        "solver": {
            "iterations": solution.iterations,
            "converged": solution.converged,
            "residual": solution.residual,
            "status": Status(int(solution.status)).name.lower(),
            "thresholds": dict(solution.thresholds),
        },
        "pev": {
            "method": errors.method if errors else "none",
            "samples": errors and errors.samples,
            "converged": errors.converged if errors else True,
        },
        "tests": diagnostics and diagnostics.tests.to_dicts(),
        "outliers": diagnostics and diagnostics.outliers.to_dicts(),
        "sum": None if evaluation.summed is None else evaluation.summed.to_dicts(),
        "files": files,
        "notes": model.description.notes,
        "warnings": evaluation.warnings,
        "seconds": {step: round(seconds, 3) for step, seconds in evaluation.seconds.items()},
    }
    if fit:
        content["reml"] = {name: getattr(fit, name) for name in _OF_REML}
    lines = [
        f" {json.dumps(key)}: {json.dumps(_plain(value), allow_nan=False)}"
        for key, value in content.items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def files_written(path: Path) -> list[str]:
    """The files of the run that wrote this fit.json, if there is one."""
    try:
        return list(json.loads(path.read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _plain(value: Any) -> Any:
    """JSON's own types, with null for what is not finite."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
