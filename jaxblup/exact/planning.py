"""Choose an exact route, and say beforehand what it would cost."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from jaxblup import limits
from jaxblup.arrays import is_concrete
from jaxblup.exact.design import Design
from jaxblup.exact.priors import sparse_prior
from jaxblup.exact.route import Route
from jaxblup.exceptions import AliasingWarning, InputError, LimitError, SingularError, warn
from jaxblup.model.description import Description
from jaxblup.model.digest import cache_key
from jaxblup.model.model import Model
from jaxblup.model.named import structure_values, with_parameters
from jaxblup.solve.equations import is_large

_SAMPLE_INSTEAD = "Use sampling: --pev guided or nf2, and --reml ai."
_CHEAP_EQUATIONS = 150_000
_SMALL_EQUATIONS = 25_000
_CHEAP_SECONDS = 5.0
_CHEAP_DENSE = 2_000
_SPANNED = 1e-11  # share of a column's sum of squares that is left after projection
_BYTES_PER_DENSE_ENTRY = 150.0  # in the sparse matrices that hold it on the way
_BYTES_PER_ENTRY = 60.0  # of a prior; the least that the planned route can need


@dataclass(frozen=True)
class _Planned:
    key: bytes
    route: Route

    def __del__(self) -> None:
        self.route.forget()  # its factor refers back to it, and would wait for a collection


_PLANNED: WeakKeyDictionary[Description, _Planned] = WeakKeyDictionary()


def exact_route(model: Model, memory: float | None = None) -> Route:
    """The route for this model, or a `LimitError` before any large array is made."""
    if not is_concrete(model):
        raise InputError("The exact route runs on the host, so it cannot be jitted or mapped.")
    if model.marker_mesh is not None:
        raise InputError(f"The exact route does not work with split markers. {_SAMPLE_INSTEAD}")
    require_few_equations(model)
    budget = limits.memory_budget(memory)
    _require_memory(_BYTES_PER_DENSE_ENTRY * _dense(model) ** 2, budget)
    route = _known_or_planned(model, budget)
    _require_memory(route.memory, budget)
    return route


def require_few_equations(model: Model) -> None:
    what = "equations for the exact route"
    limits.enforce(what, _equations(model), limits.EXACT_EQUATIONS, _SAMPLE_INSTEAD)


def exact_is_small(model: Model) -> bool:
    """Whether a factor is cheap by the shapes alone, which are known under a transformation too."""
    has_cheap_route = model.is_peeled or (model.y.size <= _CHEAP_DENSE and not model.marker_mesh)
    return _equations(model) <= _SMALL_EQUATIONS and has_cheap_route


def _known_or_planned(model: Model, budget: float) -> Route:
    """A model keeps its route as long as it lives, but only the latest keeps a factor."""
    terms = with_parameters(model, dict.fromkeys(structure_values(model), 0.0)).terms
    residual = replace(model.residual, working=None)
    key = cache_key((model.order, model.fixed, terms, residual, float(budget)))
    known = _PLANNED.get(model.description)
    route = known.route.at(model) if known and key == known.key else None
    for other in list(_PLANNED.values()):
        if other.route is not route:
            other.route.forget()
    route = route or _plan(model, budget)
    if not known or route is not known.route:
        _PLANNED[model.description] = _Planned(key, route)
    return route


def _require_memory(needed: float, budget: float) -> None:
    limits.enforce_memory("The exact route", needed, _SAMPLE_INSTEAD, budget)


def exact_is_cheap(model: Model, memory: float | None = None) -> bool:
    """Whether one factor and its inverse are expected to take a few seconds at most."""
    is_small = _equations(model) <= _CHEAP_EQUATIONS and _dense(model) <= _CHEAP_DENSE
    if not (is_small and is_concrete(model) and model.marker_mesh is None):
        return False
    try:
        return exact_route(model, memory).seconds <= _CHEAP_SECONDS
    except LimitError:
        return False
    except SingularError:
        warn(
            "Large fixed terms are confounded, so their estimates follow no stated constraint, and "
            "a Monte Carlo method takes the place of the exact one.",
            AliasingWarning,
        )
        return False


def sampling_is_quicker(model: Model) -> bool:
    """For REML, by the shapes alone: to plan the exact route would take much of the gain. A G
    from parameters has many effects, which cost sampling more than they do a factor."""
    is_plain = model.is_peeled and all(term.cov is None for term in model.terms)
    return is_large(model) and is_plain and _equations(model) > _SMALL_EQUATIONS


def _equations(model: Model) -> int:
    fixed = model.fixed.absorbed_free.size + model.fixed.free.size
    return fixed + sum(term.size * term.effects for term in model.terms)


def _dense(model: Model) -> int:
    return sum(term.structure.dense_levels * term.effects for term in model.terms)


def _require_full_rank(design: Design, budget: float) -> None:
    """Among large terms some aliasing goes unfound. Rounding could then leave a pivot of the
    equations just above zero, and their determinant would be noise."""
    from jaxblup.kernels.ldl import Factor
    from jaxblup.kernels.ordering import order_equations

    gram = (design.X.T @ design.X).tocsr()
    ordering = order_equations(abs(design.X.T).tocsr() @ abs(design.X), budget)
    _require_memory(ordering.memory, budget)
    if (Factor(ordering, gram).pivots < _SPANNED * gram.diagonal()[ordering.order]).any():
        raise SingularError


def _plan(model: Model, budget: float) -> Route:
    from jaxblup.exact.dense_route import DenseRoute
    from jaxblup.exact.field_route import FieldRoute
    from jaxblup.exact.sparse_route import SparseRoute
    from jaxblup.exact.spectral_route import SpectralRoute, has_one_spectrum

    design = Design(model)
    if len(model.fixed.scaling):
        _require_full_rank(design, budget)
    priors = {t.name: prior for t in model.terms if (prior := sparse_prior(t.structure))}
    if len(priors) < len(model.terms):
        return SpectralRoute(design) if has_one_spectrum(design) else DenseRoute(design)
    entries = sum(priors[term.name].precision.nnz * term.effects**2 for term in model.terms)
    _require_memory(_BYTES_PER_ENTRY * entries, budget)
    return (FieldRoute if design.replaced_by else SparseRoute)(design, priors, budget)
