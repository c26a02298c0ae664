"""Count kernel launches and memory traffic in a program that is lowered for CUDA. It needs no GPU.

XLA fuses afterwards, so the count follows a rule: each scatter, reduction, product and update of a
slice is a launch, as is each array that a loop carries or that the program returns. Everything else
fuses into those. The host steers every loop whose turns are not known beforehand.
"""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.extend.mlir import ir

IN_PLACE = {"scatter": 2, "dynamic_update_slice": 1}  # the operand that holds the new values
LAUNCHED = {*IN_PLACE, "reduce", "dot_general", "custom_call", "sort"}
PICKING = {"gather", "dynamic_slice", "slice"}
STORED = {*LAUNCHED, "argument", "carried"}


@dataclass
class Work:
    launches: int = 0
    bytes: int = 0
    open_loops: list["Work"] = field(default_factory=list)  # a turn of each that the host steers

    def add(self, other, times=1):
        self.launches += times * other.launches
        self.bytes += times * other.bytes
        self.open_loops += times * other.open_loops

    def after(self, turns):
        """With so many turns of each open loop."""
        total = Work(self.launches, self.bytes)
        for loop in self.open_loops:
            total.add(loop.after(turns), turns)
        return total


@dataclass(eq=False)
class Node:
    kind: str
    operands: list["Node"]
    bytes: int = 0
    number: int | None = None  # of a whole scalar that is constant
    work: Work | None = None  # of a loop


def lowered_work(function, *arguments):
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    defined = (view for view in module.body.operations if view.operation.name == "func.func")
    blocks = {view.attributes["sym_name"].value: view.regions[0].blocks[0] for view in defined}
    return _work(_results(blocks["main"], _arguments(blocks["main"]), blocks))


def _bytes(value):
    tensor = ir.RankedTensorType(value.type)
    return math.prod(tensor.shape) * max(tensor.element_type.width // 8, 1)


def _arguments(block):
    return [Node("argument", [], _bytes(value)) for value in block.arguments]


def _results(block, arguments, functions):
    """What a block returns, as a graph in which its calls are written out."""
    nodes = dict(zip(block.arguments, arguments))
    for operation in (view.operation for view in block.operations):
        kind, operands = (
            operation.name.split(".")[-1],
            [nodes[x] for x in operation.operands if x in nodes],
        )
        if kind == "return":
            return operands
        if kind == "call":
            made = _results(functions[operation.attributes["callee"].value], operands, functions)
        elif kind == "case" and "stablehlo.while" in str(operation):
            raise ValueError("A loop in a branch cannot be counted.")
        elif kind == "while":
            loop = _loop(operation, operands, functions)
            made = [Node("carried", [loop], _bytes(value)) for value in operation.results]
        else:
            made = [Node(kind, operands, _bytes(value)) for value in operation.results]
        if kind == "constant" and str(operation.results[0].type) in ("tensor<i32>", "tensor<i64>"):
            made[0].number = int(np.array(operation.attributes["value"]).item())
        nodes.update(zip(operation.results, made))
    raise ValueError("The block returns nothing.")


def _loop(operation, operands, functions):
    test, body = (region.blocks[0] for region in operation.regions)
    carried = _arguments(body)
    after = _results(body, carried, functions)
    turn, work = _work(after), Work()
    if (turns := _turns(_results(test, operands, functions)[0], operands, carried, after)) is None:
        turn.add(_work(_results(test, _arguments(test), functions)))
        work.open_loops.append(turn)
    else:
        work.add(turn, turns)
    return Node("while", operands, work=work)


def _turns(verdict, operands, carried, after):
    """None unless a counter goes up by ones, between constants."""
    bounds = [side.number for side in verdict.operands]
    if verdict.kind != "compare" or None in bounds or verdict.operands[0] not in operands:
        return None
    places = (place for place, x in enumerate(operands) if x is verdict.operands[0])
    for counter, moved in ((carried[place], after[place]) for place in places):
        if moved.kind == "add" and moved.operands[0] is counter and moved.operands[1].number == 1:
            return bounds[1] - bounds[0]
    return None


def _reached(roots, further):
    seen, waiting = {}, list(roots)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen[node] = True
            waiting += further(node)
    return list(seen)


def _read(nodes):
    """The bytes that one launch reads for these."""

    def fused(node):
        return [] if node.kind in STORED else node.operands[node.kind in PICKING :]

    return sum(node.bytes for node in _reached(nodes, fused) if node.kind in STORED | PICKING)


def _work(results):
    work, kept = Work(), set(results)
    for node in _reached(results, lambda node: node.operands):
        if node.kind == "while":
            work.add(node.work)
            kept.update(node.operands)
        elif node.kind in IN_PLACE:
            passes = 2 if node.kind == "scatter" else 1
            changed = node.operands[IN_PLACE[node.kind]]
            work.add(Work(1, passes * changed.bytes + _read(node.operands[1:])))
            kept.add(node.operands[0])
        elif node.kind in LAUNCHED:
            work.add(Work(1, node.bytes + _read(node.operands)))
    for node in kept:
        if node.kind not in {*STORED, "constant"}:
            work.add(Work(1, node.bytes + _read([node])))
    return work
