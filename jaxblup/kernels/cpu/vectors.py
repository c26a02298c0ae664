"""The native forms of gathers, scatters, sparse products, and sums over rows in float64."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxblup.kernels.cpu.code import Code
    from jaxblup.kernels.cpu.values import Buffer

DOUBLE = np.dtype(np.float64)


def accumulator(code: Code, shape: tuple[int, ...]) -> Buffer:
    return code.local(shape, DOUBLE, 0)


def column_products(code: Code, products: Buffer, x: Buffer, y: Buffer) -> None:
    total = accumulator(code, products.shape)
    for row in code.over(x):
        total.add(x[row].dot(y[row]))
    products.store(total.load())


def cross_products(code: Code, products: Buffer, a: Buffer, b: Buffer) -> None:
    totals = accumulator(code, products.shape)
    for row in code.over(a):
        own = b[row]
        for effect in code.few(len(totals)):
            totals[effect] += a[row, effect] * own
    for effect in code.few(len(totals)):
        products[effect] = totals[effect]


def gather(code: Code, rows: Buffer, x: Buffer, index: Buffer) -> None:
    for row in code.over(rows):
        x.at(index[row.ahead(rows)]).prefetch()
        rows[row] = x[index[row]]


def scatter(code: Code, sums: Buffer, x: Buffer, index: Buffer, values: Buffer) -> None:
    code.overwrite(x, sums)
    spare = code.scratch(sums.shape[1:], sums.dtype)
    for row in code.over(values):
        sums.at(index[row.ahead(values)]).prefetch()
        level = index[row]
        sums.at(level).where(level.compare("<", code.rows(sums)), spare).add(values[row])


def entries_forward(
    code: Code, sums: Buffer, entries: Any, start: Buffer, source: Buffer | None, back: bool = False
) -> None:
    """Without a source they read the sums themselves, which makes a substitution."""
    code.overwrite(start, sums)
    for chunk in code.over(entries.values, back):
        for entry in code.loop(0, entries.values.shape[1]):
            read = (sums if source is None else source)[entries.columns[chunk, entry]]
            sums[entries.rows[chunk, entry]] += entries.values[chunk, entry] * read


def entries_backward(code: Code, sums: Buffer, *arguments: Any) -> None:
    entries_forward(code, sums, *arguments, back=True)  # type: ignore[misc]
