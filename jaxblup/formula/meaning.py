"""What a formula means: each trait's fixed and random terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxblup import limits
from jaxblup.covariance.among_effects import BUILT_IN
from jaxblup.exceptions import FormulaError, suggestion
from jaxblup.formula.syntax import Node, parse
from jaxblup.model.terms import (
    GRID_FUNCTION,
    INDEPENDENT_FUNCTIONS,
    Equation,
    Family,
    Formula,
    Key,
    Product,
    RandomSpec,
    Slot,
    Variable,
    distinct,
    fault,
)
from jaxblup.model.transforms import TRANSFORMS

_FIXED = {"factor": "factor", "C": "factor", "lin": "lin", "poly": "poly", "legendre": "legendre"}
# Each family: its links, of which the first is the default, and what a second column holds.
_FAMILIES = {
    "ordinal": (("probit", "logit"), None),
    "binomial": (("logit", "probit"), "trials"),
    "poisson": (("log",), "exposures"),
}
# Each random function: the term's name (None: after its column), and its own options.
_RANDOM: dict[str, tuple[str | None, dict[str, Any]]] = {
    "animal": ("animal", {}),
    "sire_mgs": ("sire", {}),
    "iid": (None, {}),
    "pe": ("pe", {}),
    "related": ("related", {}),
    "genomic": ("genomic", {"ridge": 0.0, "form": "auto"}),
    "single_step": ("animal", {"blend": 0.05, "tune": True, "form": "auto"}),
    "ar1": ("spatial", {"nugget": True, "by": ""}),
    "dominance": ("dominance", {}),
    "genomic_dominance": ("dominance", {"ridge": 0.0}),
    "epistasis": ("epistasis", {"ridge": 0.0}),
    "kernel": ("kernel", {}),
}


def parse_formula(text: str) -> Formula:
    reader, equations = _Reader(text), {}
    for traits, right in parse(text):
        nodes = right.children if right.kind == "+" else (right,)
        random = [node for node in nodes if node.kind == "call" and node.text in _RANDOM]
        fixed = reader.with_intercept([node for node in nodes if node not in random])
        specs = reader.random_terms(random)
        for trait, family in map(reader.trait, traits):
            if trait.name in equations:
                raise fault(text, trait.position, f"The trait '{trait.name}' appears twice.")
            equations[trait.name] = Equation(trait, fixed, specs, family)
    limits.enforce("traits", len(equations), limits.TRAITS)
    return Formula(text, tuple(equations.values()))


def _is_number(node: Node, text: str) -> bool:
    return node.kind == "number" and node.text == text


def _removes_intercept(node: Node) -> bool:
    return _is_number(node, "0") or (node.kind == "-" and _is_number(node.children[0], "1"))


@dataclass(frozen=True)
class _Reader:
    text: str

    def fault(self, node: Node, message: str) -> FormulaError:
        return fault(self.text, node.position, message)

    def with_intercept(self, nodes: Sequence[Node]) -> tuple[Product, ...]:
        zeros = [node for node in nodes if _removes_intercept(node)]
        products = [p for node in nodes if node not in zeros for p in self.products(node)]
        return distinct([p for p in products if p] if zeros else [(), *products])

    def products(self, node: Node) -> tuple[Product, ...]:
        if node.kind == "+":
            return distinct([p for child in node.children for p in self.products(child)])
        if node.kind in (":", "*"):
            result = self.products(node.children[0])
            for right in map(self.products, node.children[1:]):
                limits.enforce(
                    "terms in the formula", len(result) * len(right), limits.FORMULA_TERMS
                )
                crossed = [a + b for a in result for b in right]
                result = distinct([*result, *right, *crossed] if node.kind == "*" else crossed)
            return result
        if node.kind == "/":  # a/b is a + a:b
            result = self.products(node.children[0])
            for right in map(self.products, node.children[1:]):
                outer = tuple(variable for product in result for variable in product)
                result = distinct([*result, *(outer + inner for inner in right)])
            return result
        if node.kind == "-":
            raise self.fault(node, "Only the intercept can be removed.")
        if _is_number(node, "1"):
            return ((),)
        return ((self.variable(node),),)

    def trait(self, node: Node) -> tuple[Variable, Family | None]:
        if node.kind == "call" and node.text in _FAMILIES:
            return self.family(node)
        if node.kind == "call" and node.text not in TRANSFORMS:
            within = "log(), log10() or sqrt(), or within ordinal(), binomial() or poisson()"
            advice = "Several traits are written [y1, y2], and any other function needs a column."
            raise self.fault(node, f"A trait can be within {within}. {advice}")
        return self.covariate(node, "lin"), None

    def family(self, node: Node) -> tuple[Variable, Family]:
        links, second = _FAMILIES[node.text]
        columns = [self.column(child, "lin") for child in node.children if child.kind != "="]
        if not 1 <= len({own.column for own in columns}) == len(columns) <= 1 + bool(second):
            further = f", and perhaps another of {second}" * bool(second)
            raise self.fault(node, f"{node.text}() takes one column{further}.")
        size, given = columns[1].column if columns[1:] else None, {}
        options = {"link": links[0]} | ({} if size or node.text == "poisson" else {"order": ""})
        for child in (child for child in node.children if child.kind == "="):
            if child.text in given:
                raise self.fault(child, f"{child.text} is given twice.")
            given[child.text] = self.option(child, options)
        if (link := given.get("link", links[0])) not in links:
            offered = " or ".join(f'"{link}"' for link in links)
            raise self.fault(node, f"The link of {node.text}() is {offered}.")
        order = [name.strip() for name in given["order"].split(",")] if "order" in given else []
        if len(order) == 1 or len(set(order) - {""}) < len(order):
            raise self.fault(node, 'order lists each class once, as in order="easy, some, hard".')
        return columns[0], Family(node.text, link, size, tuple(order))

    def variable(self, node: Node) -> Variable:
        if node.kind != "call":
            return self.column(node, "bare")
        if node.text in TRANSFORMS:
            return self.covariate(node, "lin")
        if node.text in _RANDOM:
            advice = f"For slopes or levels within it write {node.text}(x | id)."
            raise self.fault(node, f"A random term cannot be part of another term. {advice}")
        if node.text not in _FIXED:
            hint = suggestion(node.text, [*_FIXED, *TRANSFORMS, *_RANDOM])
            raise self.fault(node, f"There is no function '{node.text}'. {hint}")
        kind = _FIXED[node.text]
        if kind in ("poly", "legendre"):
            return self.polynomial(node)
        if len(node.children) != 1:
            raise self.fault(node, f"{node.text}() takes one column.")
        return (self.column if kind == "factor" else self.covariate)(node.children[0], kind)

    def polynomial(self, node: Node) -> Variable:
        kind, (column, *numbers) = node.text, node.children
        lowest, counts = (1, (1,)) if kind == "poly" else (0, (1, 3))
        degrees = [str(degree) for degree in range(lowest, limits.DEGREE + 1)]
        if len(numbers) not in counts or not any(_is_number(numbers[0], d) for d in degrees):
            ends = ", and then perhaps the two ends of its range" * (kind == "legendre")
            raise self.fault(
                node, f"{kind}() takes a column and a degree, {lowest} to {limits.DEGREE}{ends}."
            )
        variable = replace(self.covariate(column, kind), degree=int(numbers[0].text))
        if len(numbers) == 1:
            return variable
        low, high = map(self.number, numbers[1:])
        if not low < high:
            raise self.fault(numbers[1], "The range must run from a lower to a higher number.")
        return replace(variable, bounds=(low, high))

    def number(self, node: Node) -> float:
        if node.kind == "-":
            return -self.number(node.children[0])
        if node.kind != "number" or not math.isfinite(float(node.text)):
            raise self.fault(node, "Expected a number.")
        return float(node.text)

    def covariate(self, node: Node, kind: str) -> Variable:
        if node.kind != "call" or node.text not in TRANSFORMS:
            return self.column(node, kind)
        if len(node.children) != 1 or node.children[0].kind != "name":
            advice = "Anything else needs a column of its own."
            raise self.fault(node, f"{node.text}() takes just a column. {advice}")
        return replace(self.column(node.children[0], kind), transform=node.text)

    def column(self, node: Node, kind: str) -> Variable:
        if node.kind != "name":
            advice = "; put an unusual one in `backticks`" * (node.kind in ("number", "string"))
            raise self.fault(node, f"Expected a column name{advice}.")
        return Variable(node.text, kind, position=node.position)

    def random_terms(self, nodes: Sequence[Node]) -> tuple[RandomSpec, ...]:
        specs: dict[str, RandomSpec] = {}
        for node in nodes:
            for spec in map(self.random, self.unnested(node)):
                if spec.name in specs:
                    message = f"Two terms are called '{spec.name}'; give one name=\"...\"."
                    raise fault(self.text, spec.position, message)
                specs[spec.name] = spec
        return tuple(specs.values())

    def unnested(self, node: Node) -> list[Node]:
        """iid(a/b) as iid(a) and iid(a:b)."""
        first, *others = node.children
        nest = first.children[1] if first.kind == "|" else first
        if nest.kind != "/":
            return [node]
        if any(other.kind != "=" or other.text == "name" for other in others):
            raise self.fault(nest, "This stands for several terms; write each one out, with ':'.")
        terms = []
        for depth in range(1, len(nest.children) + 1):
            key = Node(":", ":", nest.position, nest.children[:depth])
            own = replace(first, children=(first.children[0], key)) if first.kind == "|" else key
            terms.append(replace(node, children=(own, *others)))
        return terms

    def slot(self, node: Node) -> Slot:
        if node.kind == "+":
            return tuple(key for child in node.children for key in self.slot(child))
        if node.kind == "-":
            return tuple(Key(key.columns, -key.share) for key in self.slot(node.children[0]))
        if node.kind == ":":
            keys: Slot = (Key(()),)
            for slot in map(self.slot, node.children):
                limits.enforce("terms in the formula", len(keys) * len(slot), limits.FORMULA_TERMS)
                keys = tuple(
                    Key(a.columns + b.columns, a.share * b.share) for a in keys for b in slot
                )
            return keys
        if node.kind in ("*", "/", "call"):
            advice = "a:b for their combinations, or a + b for one effect summed over both"
            raise self.fault(node, f"A random term's levels are columns. Write {advice}.")
        if node.kind == "number":
            raise self.fault(node, "Expected a column name; a slope is written iid(1 + x | herd).")
        return (Key((self.column(node, "factor"),)),)

    def slots(self, node: Node, arguments: Sequence[Node]) -> tuple[Slot, ...]:
        if node.text == GRID_FUNCTION:
            return ((self.grid(node, arguments),),)
        slots = tuple(map(self.slot, arguments))
        keys = [key for slot in slots for key in slot]
        if node.text == "sire_mgs" and not len(keys) == len(slots) == 2:
            raise self.fault(node, "sire_mgs() takes two columns.")
        if not keys:
            raise self.fault(node, f"{node.text}() takes a column.")
        names = [key.names for key in keys]
        if len(set(names)) < len(names) or any(len(set(own)) < len(own) for own in names):
            raise self.fault(node, "A column appears twice in this term.")
        independent = node.text in INDEPENDENT_FUNCTIONS
        if len({len(own) if independent else own[1:] for own in names}) > 1:
            raise self.fault(node, "All ids of a term need the same ':' part, as in a:env + b:env.")
        if node.text == "sire_mgs":  # a maternal grandsire passes on half of the sire effect
            return ((keys[0], Key(keys[1].columns, keys[1].share / 2)),)
        return slots

    def grid(self, node: Node, arguments: Sequence[Node]) -> Key:
        if not 1 <= len(arguments) <= 2 or any(one.kind != "name" for one in arguments):
            advice = "For a grid at each site, add by=site."
            raise self.fault(node, f"ar1() takes one or two columns of positions. {advice}")
        key = Key(tuple(self.column(one, "factor") for one in arguments))
        if len(set(key.names)) < len(key.names):
            raise self.fault(node, "A column appears twice in this term.")
        return key

    def random(self, node: Node) -> RandomSpec:
        stem, own_options = _RANDOM[node.text]
        arguments = [child for child in node.children if child.kind != "="]
        regressors: tuple[Product, ...] = ()
        if arguments and arguments[0].kind == "|":
            left, arguments[0] = arguments[0].children
            regressors = self.with_intercept(left.children if left.kind == "+" else (left,))
            if not regressors:
                raise self.fault(left, "Nothing is left to regress on.")
        slots = self.slots(node, arguments)
        first, *within = slots[0][0].names[: 1 if node.text == GRID_FUNCTION else None]
        options = {"name": ":".join([stem or first, *within]), "cov": "unstructured", **own_options}
        given = [child for child in node.children if child.kind == "="]
        for i, child in enumerate(given):
            value = self.option(child, options)
            if value != options[child.text] and child.text in [c.text for c in given[:i]]:
                raise self.fault(child, f"{child.text} is given twice.")
            options[child.text] = value
        name, cov = options.pop("name"), options.pop("cov")
        if not name or name.split(":")[0] == "residual":
            raise self.fault(node, f"A term cannot be called '{name}'; give it name=\"...\".")
        own = tuple(item for item in options.items() if item != ("form", "auto"))
        formed = cov if BUILT_IN.fullmatch(cov) else None
        diagonal = cov == "diagonal"
        return RandomSpec(node.text, name, slots, regressors, diagonal, own, node.position, formed)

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
        is_cov = value.text in ("unstructured", "diagonal") or BUILT_IN.fullmatch(value.text)
        if node.text == "cov" and not is_cov:
            counted = 'or "fa" or "rank" with a number of factors, as in "fa2"'
            raise self.fault(value, f'cov is "unstructured", "diagonal", "equal", {counted}.')
        if node.text == "form" and value.text not in ("auto", "dense", "markers"):
            raise self.fault(value, 'form is "auto", "dense" or "markers".')
        return value.text
