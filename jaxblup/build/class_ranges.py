"""The order of classes whose names hold numbers: ranges such as <5, 5-10 and 25+, or S1 to S12."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

_NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+))"
_UNIT = r"(?:%|°?[^\W\d_]+)"  # as in 5%, 5 cm and 5°C
_BOUND = rf"{_NUMBER}(?:{_UNIT})??"
_BETWEEN = re.compile(rf"[>(\[]?{_BOUND}(?:-|–|—|~|_|to|\.\.)(<?){_BOUND}")
_INTERVAL = re.compile(rf"[(\[]({_NUMBER}|-inf),({_NUMBER}|inf)([)\]])")
_BELOW = re.compile(rf"(<=|≤|<){_BOUND}")
_ABOVE = re.compile(rf"(?:>=|≥|>){_BOUND}|{_BOUND}\+(?:{_UNIT})?")
_SINGLE = re.compile(_BOUND)
_NUMBERED = re.compile(r"([^\W\d_]+[-_.]?)(\d+)")  # as in S2 and grade_10


class _Range(NamedTuple):
    """The fields are in the order by which ranges are sorted."""

    upper: float
    includes_upper: bool
    lower: float


def in_range_order(names: Sequence[str]) -> list[str] | None:
    """The names from the lowest range to the highest, or None if they have no evident order.

    The order is evident if each name is a number or a range, all have one unit, and no range lies
    within another. So is that of one word with different numbers after it. Plain numbers alone are
    not ranges, and give None.
    """
    texts = ["".join(name.lower().replace("−", "-").split()) for name in names]
    numbered = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    numbers = [int(match[2]) for match in numbered]
    if len({match[1] for match in numbered}) == 1 and len(set(numbers)) == len(names):
        return [name for _, name in sorted(zip(numbers, names))]
    units = {unit for text in texts for unit in re.findall(_UNIT, re.sub("to|inf", "", text))}
    if all(re.fullmatch(_NUMBER, text) for text in texts):
        return None
    ranges = [found for text in texts if (found := _range_of(text))]
    if len(set(ranges)) < len(names) or len(units) > 1 or _may_be_half_grades(texts, ranges):
        return None
    lower_bounds = [found.lower for found in sorted(ranges) if found.lower > -math.inf]
    if any(later < earlier for earlier, later in pairwise(lower_bounds)):
        return None
    return [name for _, name in sorted(zip(ranges, names))]


def _range_of(text: str) -> _Range | None:
    if match := _BETWEEN.fullmatch(text):
        found = _Range(float(match[3]), not match[2], float(match[1]))
    elif match := _INTERVAL.fullmatch(text):
        found = _Range(float(match[3]), match[5] == "]", float(match[1]))
    elif match := _BELOW.fullmatch(text):
        found = _Range(float(match[2]), match[1] != "<", -math.inf)
    elif match := _ABOVE.fullmatch(text):
        found = _Range(math.inf, True, float(match[1] or match[2]))
    elif match := _SINGLE.fullmatch(text):
        found = _Range(float(match[1]), True, float(match[1]))
    else:
        return None
    return found if found.lower <= found.upper else None


def _may_be_half_grades(texts: Sequence[str], ranges: Sequence[_Range]) -> bool:
    """Among the scores 1, 2 and 3, a 2-3, a 3+ or a 4a may be a scorer's doubt and not a class."""
    scores = {found.lower for found in ranges if found.lower == found.upper}
    wide = [(text, found) for text, found in zip(texts, ranges) if found.lower < found.upper]
    lies_between_scores = any({found.lower, found.upper} <= scores for _, found in wide)
    has_only_plus = {text[-1] for text, _ in wide} == {"+"}
    has_plain_scores = any(re.fullmatch(_NUMBER, text) and float(text) for text in texts)
    if not wide:
        return has_plain_scores
    return lies_between_scores or (bool(scores) and has_only_plus)
