"""The native form of solve/records.py: an absorbed level at a time.

A level's records are gathered once, and are still in the cache when their mean is known.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from jaxblup.kernels.cpu.vectors import DOUBLE, accumulator
from jaxblup.kernels.sums import FEW_LEVELS

if TYPE_CHECKING:
    from jaxblup.kernels.cpu.code import Code
    from jaxblup.kernels.cpu.values import Buffer, Row, Value


def absorb(code: Code, absorbed: Any, records: Any, load: Any) -> None:
    def keep(record: Value, rest: Row, alpha: Row) -> None:
        absorbed.alpha[record] = alpha

    _over_levels(code, absorbed.levels, records, load, keep, [load.v])


def sums(code: Code, result: Any, records: Any, load: Any) -> None:
    fixed, terms = records.predictor
    of_beta = _zeros(code, result.beta, is_crowded=True)
    of_terms = {t.name: _zeros(code, result.terms[t.name], _is_crowded(t)) for t in terms}
    energy = accumulator(code, result.energy.shape)

    def scatter(record: Value, rest: Row, alpha: Row) -> None:
        energy.add(rest.dot(alpha))
        for row, value in _fixed_columns(code, fixed, record):
            of_beta[row] += value * alpha
        for term in terms:
            _scatter(code, of_terms[term.name], term, records.roots.get(term.name), record, alpha)

    _over_levels(code, result.levels, records, load, scatter, [load.v, of_terms])
    result.energy.store(energy.load())
    _copy(code, of_beta, result.beta)
    for name, totals in of_terms.items():
        _copy(code, totals, result.terms[name])


def _over_levels(
    code: Code,
    levels: Buffer,
    records: Any,
    load: Any,
    use: Callable[[Value, Row, Row], None],
    touched: list[Any],
) -> None:
    """`use` gets each record, what the level leaves of it, and W times that."""
    starts, weight = records.runs.starts, records.weight
    loads = code.scratch((records.runs.longest, *levels.shape[1:]), levels.dtype)
    upper_roots = {name: _transposed(code, root) for name, root in records.roots.items()}
    for level in code.over(levels):
        first, end = starts[level], starts[level + 1]
        total = accumulator(code, levels.shape[1:])
        for record in code.loop(first, end):
            _prefetch(records, record, touched)
            e = _gather(code, records, upper_roots, load, record, levels)
            loads[record - first] = e
            total.add(weight.at(record).symmetric_times(e))
        if load.forcing is not None:
            total.add(load.forcing[level])
        mean = records.absorbed_inverse.at(level).symmetric_times(total.load().to(levels.dtype))
        levels[level] = mean
        for record in code.loop(first, end):
            rest = loads[record - first] - mean
            use(record, rest, weight.at(record).symmetric_times(rest))


def _transposed(code: Code, block: Buffer) -> Buffer:
    result = code.local(block.shape, block.dtype)
    for a in code.few(len(block)):
        for b in code.few(len(block)):
            result[a, b] = block[b, a]
    return result


def _prefetch(records: Any, record: Value, touched: list[Any]) -> None:
    records.weight.stream(record)
    later = record.ahead(records.weight)
    for term in records.predictor.terms:
        for part in term.incidences:
            for effects in filter(None, touched):
                effects[term.name].at(part.index[later]).prefetch()


def _gather(
    code: Code, records: Any, upper_roots: dict[str, Buffer], load: Any, record: Value, like: Buffer
) -> Row:
    """y + X β + Z L v of one record."""
    fixed, terms = records.predictor
    e = code.local(like.shape[1:], like.dtype, 0 if load.y is None else load.y[record])
    if load.v is None:
        return e.load()
    for row, value in _fixed_columns(code, fixed, record):
        e.add(value * load.beta[row])
    for term in terms:
        root = upper_roots.get(term.name)
        for part in term.incidences:
            v = load.v[term.name][part.index[record]]
            u = v if root is None else root.times(v, transposed=True)
            for trait, effect, value in _links(part, record):
                e[trait] += value * u[effect]
    return e.load()


def _scatter(
    code: Code, totals: Buffer, term: Any, root: Buffer | None, record: Value, alpha: Row
) -> None:
    for part in term.incidences:
        own = code.local(totals.shape[1:], alpha[0].dtype, 0)
        for trait, effect, value in _links(part, record):
            own[effect] += value * alpha[trait]
        amount = own.load() if root is None else root.times(own.load(), transposed=True)
        totals[part.index[record]] += amount


def _fixed_columns(code: Code, fixed: Any, record: Value) -> Iterator[tuple[Any, Any]]:
    """The rows of β that a record loads on, with its values for them."""
    for term in fixed.terms:
        first = term.offset + (term.index[record] * term.width if term.levels > 1 else 0)
        for c in code.few(term.width):
            yield first + c, 1 if term.values is None else term.values[record, c]


def _links(part: Any, record: Value) -> Iterator[tuple[int, int, Any]]:
    share = 1 if part.share is None else part.share[record]
    for trait, effect, c in part.links:
        yield trait, effect, share if part.values is None else share * part.values[record, c]


def _is_crowded(term: Any) -> bool:
    return term.size <= FEW_LEVELS or any(part.spill is not None for part in term.incidences)


def _zeros(code: Code, result: Buffer, is_crowded: bool) -> Buffer:
    """Where to sum for a result. Crowded levels would lose their digits in float32."""
    is_wider = is_crowded and result.dtype != DOUBLE
    totals = code.scratch(result.shape, DOUBLE) if is_wider else result
    totals.store(0)
    return totals


def _copy(code: Code, totals: Buffer, result: Buffer) -> None:
    for row in code.over(result) if totals is not result else ():
        result[row] = totals[row]
