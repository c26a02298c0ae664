"""fit.json: what a run did and found. Later releases read every earlier `format`."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxblup import __version__
from jaxblup.errors import InputError
from jaxblup.io.decoding import read_text
from jaxblup.results.evaluation import Evaluation
from jaxblup.solve.cg import Status

FORMAT = 1


def write_fit(evaluation: Evaluation, files: list[str], path: Path) -> None:
    model, fit, solution, errors = (
        evaluation.model,
        evaluation.fit,
        evaluation.solution,
        evaluation.errors,
    )
    content: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "model": model.description.formula.text,
        "records": len(model.y),
        "seed": evaluation.seed,
        "converged": evaluation.converged,
        "effects": {name: model.effects(name) for name in model.variance_names},
        "variances": evaluation.variances,
        "standard_errors": fit and fit.standard_errors,
        "monte_carlo_errors": fit and fit.monte_carlo_errors,
        "loglik": fit and fit.loglik,
        "aic": fit and fit.aic,
        "heritability": fit and {label: one._asdict() for label, one in fit.heritability.items()},
        "reml": {"method": "given", "converged": True, "rounds": 0, "samples": None},
        "solver": {
            "iterations": solution.iterations,
            "converged": solution.converged,
            "residual": solution.residual,
            "status": Status(int(solution.status)).name.lower(),
        },
        "pev": {
            "method": errors.method if errors else "none",
            "samples": errors and errors.samples,
            "converged": errors.converged if errors else True,
        },
        "files": files,
        "notes": model.description.notes,
        "warnings": evaluation.warnings,
        "seconds": {step: round(seconds, 3) for step, seconds in evaluation.seconds.items()},
    }
    if fit:
        names = (
            "method",
            "converged",
            "rounds",
            "samples",
            "reason",
            "boundary",
            "unidentified",
            "history",
        )
        content["reml"] = {name: getattr(fit, name) for name in names}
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


def read_variances(
    path: str | Path, effects: dict[str, tuple[str, ...]] | None = None
) -> dict[str, Any]:
    """The variances in a fit.json, or in a JSON file of term names and matrices.

    Given a model's `effects`, a fit.json whose matrices have them in another order is refused.
    """

    def no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise InputError(
                f"{path} gives one name twice, among {', '.join(key for key, _ in pairs)}."
            )
        return dict(pairs)

    try:
        content = json.loads(read_text(Path(path)), object_pairs_hook=no_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(
            f'{path} must hold variances by term, as in {{"animal": 1, "residual": 3}}.'
        )
    if not isinstance(content.get("variances"), dict):
        return content
    if content.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path} has format {content['format']}; upgrade jaxblup to read it.")
    for name, labels in (content.get("effects") or {}).items():
        wanted = list((effects or {}).get(name, labels))
        if wanted != labels and sorted(wanted) == sorted(labels):
            raise InputError(
                f"{path} has the effects of '{name}' in the order {labels}, and the model {wanted}."
            )
    return content["variances"]
