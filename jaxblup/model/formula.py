"""What a formula means: each trait's fixed and random terms."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxblup import limits
from jaxblup.errors import FormulaError, suggestion
from jaxblup.model.syntax import Node, fault, parse

_FIXED = {"factor": "factor", "C": "factor", "lin": "lin", "poly": "poly", "legendre": "legendre"}
# Each random function: the term's name (None: after its column), and its own options.
_RANDOM: dict[str, tuple[str | None, dict[str, Any]]] = {
    "animal": ("animal", {}),
    "sire_mgs": ("sire", {}),
    "iid": (None, {}),
    "pe": ("pe", {}),
    "related": ("related", {}),
    "genomic": ("genomic", {"ridge": 0.0}),
    "single_step": ("animal", {"blend": 0.05, "tune": True}),
}


@dataclass(frozen=True, order=True)
class Variable:
    column: str
    kind: str  # bare, factor, lin, poly or legendre
    degree: int = 1
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        polynomial = self.kind in ("poly", "legendre")
        return f"{self.kind}({self.column}, {self.degree})" if polynomial else self.column


Product = tuple[Variable, ...]  # empty for the intercept


@dataclass(frozen=True)
class RandomSpec:
    function: str
    name: str
    columns: tuple[Variable, ...]
    regressors: tuple[Product, ...]  # empty without a `|`
    diagonal: bool
    options: tuple[tuple[str, Any], ...]
    position: int = field(compare=False)


@dataclass(frozen=True)
class Equation:
    trait: Variable
    fixed: tuple[Product, ...]
    random: tuple[RandomSpec, ...]

    def variables(self) -> Iterator[Variable]:
        """The factors and covariates without which a record of this trait cannot be used."""
        for product in (*self.fixed, *(p for spec in self.random for p in spec.regressors)):
            yield from product


@dataclass(frozen=True)
class Formula:
    text: str
    equations: tuple[Equation, ...]

    def fault(self, position: int, message: str) -> FormulaError:
        return fault(self.text, position, message)

    def columns(self) -> Iterator[Variable]:
        for equation in self.equations:
            levels = [column for spec in equation.random for column in spec.columns]
            yield from (equation.trait, *equation.variables(), *levels)


def parse_formula(text: str) -> Formula:
    reader, equations = _Reader(text), {}
    for traits, right in parse(text):
        nodes = right.children if right.kind == "+" else (right,)
        random = [node for node in nodes if node.kind == "call" and node.text in _RANDOM]
        fixed = reader.with_intercept([node for node in nodes if node not in random])
        specs = tuple(map(reader.random, random))
        for i, spec in enumerate(specs):
            if spec.name in [other.name for other in specs[:i]]:
                message = f"Two terms are called '{spec.name}'; give one name=\"...\"."
                raise fault(text, spec.position, message)
        for trait in traits:
            if trait.text in equations:
                raise fault(text, trait.position, f"The trait '{trait.text}' appears twice.")
            variable = Variable(trait.text, "lin", position=trait.position)
            equations[trait.text] = Equation(variable, fixed, specs)
    limits.enforce("traits", len(equations), limits.TRAITS)
    return Formula(text, tuple(equations.values()))


def distinct(products: Sequence[Product]) -> tuple[Product, ...]:
    """Without repeats, a:b being b:a."""
    first: dict[frozenset[Variable], Product] = {}
    for product in products:
        first.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
    limits.enforce("terms in the formula", len(first), limits.FORMULA_TERMS)
    return tuple(first.values())


@dataclass(frozen=True)
class _Reader:
    text: str

    def fault(self, node: Node, message: str) -> FormulaError:
        return fault(self.text, node.position, message)

    def with_intercept(self, nodes: Sequence[Node]) -> tuple[Product, ...]:
        zeros = [node for node in nodes if node.kind == "number" and node.text == "0"]
        products = [p for node in nodes if node not in zeros for p in self.products(node)]
        return distinct([p for p in products if p] if zeros else [(), *products])

    def products(self, node: Node) -> tuple[Product, ...]:
        if node.kind == "+":
            return distinct([p for child in node.children for p in self.products(child)])
        if node.kind in ":*":
            result = self.products(node.children[0])
            for right in map(self.products, node.children[1:]):
                limits.enforce(
                    "terms in the formula", len(result) * len(right), limits.FORMULA_TERMS
                )
                crossed = [a + b for a in result for b in right]
                result = distinct([*result, *right, *crossed] if node.kind == "*" else crossed)
            return result
        if node.kind == "number" and node.text == "1":
            return ((),)
        return ((self.variable(node),),)

    def variable(self, node: Node) -> Variable:
        if node.kind != "call":
            return self.column(node, "bare")
        if node.text in _RANDOM:
            advice = f"For slopes or levels within it write {node.text}(x | id)."
            raise self.fault(node, f"A random term cannot be part of another term. {advice}")
        if node.text not in _FIXED:
            hint = suggestion(node.text, [*_FIXED, *_RANDOM])
            raise self.fault(node, f"There is no function '{node.text}'. {hint}")
        kind = _FIXED[node.text]
        if kind in ("factor", "lin"):
            if len(node.children) != 1:
                raise self.fault(node, f"{node.text}() takes one column.")
            return self.column(node.children[0], kind)
        degree, lowest = node.children[-1], int(kind == "poly")
        allowed = [str(d) for d in range(lowest, limits.DEGREE + 1)]
        if len(node.children) != 2 or degree.kind != "number" or degree.text not in allowed:
            raise self.fault(
                node, f"{kind}() takes a column and a degree, {lowest} to {limits.DEGREE}."
            )
        return self.column(node.children[0], kind, int(degree.text))

    def column(self, node: Node, kind: str, degree: int = 1) -> Variable:
        if node.kind != "name":
            raise self.fault(node, "Expected a column name; put an unusual one in `backticks`.")
        return Variable(node.text, kind, degree, node.position)

    def random(self, node: Node) -> RandomSpec:
        default_name, own_options = _RANDOM[node.text]
        arguments = [child for child in node.children if child.kind != "="]
        regressors: tuple[Product, ...] = ()
        if arguments and arguments[0].kind == "|":
            left, arguments[0] = arguments[0].children
            regressors = self.with_intercept(left.children if left.kind == "+" else (left,))
            if not regressors:
                raise self.fault(left, "Nothing is left to regress on.")
        if any(argument.kind == ":" for argument in arguments):
            raise self.fault(node, "A random term's levels are one column; join the columns first.")
        columns = tuple(self.column(argument, "factor") for argument in arguments)
        if not columns or (node.text == "sire_mgs" and len(columns) != 2):
            wanted = "two columns" if node.text == "sire_mgs" else "a column"
            raise self.fault(node, f"{node.text}() takes {wanted}.")
        if len(set(columns)) < len(columns):
            raise self.fault(node, "A column appears twice in this term.")
        options = {"name": default_name or columns[0].column, "cov": "unstructured", **own_options}
        for child in node.children:
            if child.kind == "=":
                options[child.text] = self.option(child, options)
        name, diagonal = options.pop("name"), options.pop("cov") == "diagonal"
        if not name or name.split(":")[0] == "residual":
            raise self.fault(node, f"A term cannot be called '{name}'; give it name=\"...\".")
        own = tuple(options.items())
        return RandomSpec(node.text, name, columns, regressors, diagonal, own, node.position)

    def option(self, node: Node, options: dict[str, Any]) -> Any:
        if node.text not in options:
            raise self.fault(
                node, f"No option '{node.text}'. {suggestion(node.text, list(options))}"
            )
        value, default = node.children[0], options[node.text]
        if isinstance(default, bool):
            if value.text.lower() not in ("true", "false"):
                raise self.fault(value, f"{node.text} is true or false.")
            return value.text.lower() == "true"
        if isinstance(default, float):
            if value.kind != "number" or not math.isfinite(float(value.text)):
                raise self.fault(value, f"{node.text} is a number.")
            if node.text == "blend" and float(value.text) > 1:
                raise self.fault(value, "blend is a share, from 0 to 1.")
            return float(value.text)
        if value.kind not in ("string", "name"):
            raise self.fault(value, f"{node.text} is a word in quotes.")
        if node.text == "cov" and value.text not in ("unstructured", "diagonal"):
            raise self.fault(value, 'cov is "unstructured" or "diagonal".')
        return value.text
