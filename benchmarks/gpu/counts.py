"""Count launches, writes and host reads in the text of a program that is compiled for a GPU."""

import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)$", re.MULTILINE)
_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+))\w*\[([\d,]*)\]")
_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("after-all", "add-dependency", "async-done", "async-update", "copy-done"),
}
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}  # Which operand is written, in place.


class Counts(NamedTuple):
    """An open-ended loop counts as one iteration, and a branch as its costlier side."""

    launches: int = 0
    written: int = 0  # Bytes.
    host_reads: int = 0
    least_width: float = math.inf  # Random scalars in an iteration of the leanest open-ended loop.

    def then(self, other: "Counts") -> "Counts":
        sums = [a + b for a, b in zip(self[:-1], other[:-1], strict=True)]
        return Counts(*sums, min(self.least_width, other.least_width))

    def either(self, other: "Counts") -> "Counts":
        return Counts(*map(max, self[:-1], other[:-1]), min(self.least_width, other.least_width))

    def repeated(self, iterations: int) -> "Counts":
        return Counts(*(iterations * total for total in self[:-1]), self.least_width)


class _Instruction(NamedTuple):
    shape: str
    operation: str
    rest: str

    def named(self, attribute: str) -> list[str]:
        found = re.findall(rf"\b(?:{attribute})=(\{{[^}}]*\}}|%[\w.-]+)", self.rest)
        return re.findall(r"%([\w.-]+)", " ".join(found))

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", self.rest)

    @property
    def called(self) -> list[str]:
        return self.named(r"calls|to_apply|body|condition|\w+_computations?")


def count(text: str) -> Counts:
    module = _Module(text)
    return module.cost(module.entry)


class _Module:
    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, _Instruction]] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            lines = _INSTRUCTION.findall(body)
            self._computations[name] = {line[0]: _Instruction(*line[1:]) for line in lines}
            if is_entry:
                self.entry = name

    def cost(self, name: str) -> Counts:
        total = Counts()
        for instruction in self._computations[name].values():
            total = total.then(self._cost_of(instruction))
        return total

    def _cost_of(self, instruction: _Instruction) -> Counts:
        operation = instruction.operation
        if operation in _FREE:
            return Counts()
        if operation in ("call", "async-start"):
            return self.cost(instruction.called[0])
        if operation == "conditional":
            costlier = Counts()
            for branch in instruction.called:
                costlier = costlier.either(self.cost(branch))
            return costlier.then(Counts(host_reads=1))
        if operation == "while":
            (body,), (test,) = instruction.named("body"), instruction.named("condition")
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.rest):
                return self.cost(body).repeated(int(known[1]))
            read = Counts(host_reads=1, least_width=self._random_scalars(body) or math.inf)
            return self.cost(body).then(self.cost(test)).then(read)
        if operation != "fusion":
            return Counts(1, _bytes(instruction.shape))
        fused = self._computations[instruction.called[0]]
        return Counts(1, _written(fused, list(fused.values())[-1]))

    def _random_scalars(self, name: str) -> int:
        """The widest hash, which is known by its `xor`s of words."""
        widest = 0
        for instruction in self._computations[name].values():
            if instruction.operation == "xor" and instruction.shape.startswith("u32"):
                widest = max(widest, _bytes(instruction.shape) // 4)
            widest = max([widest, *map(self._random_scalars, instruction.called)])
        return widest


def _written(fused: dict[str, _Instruction], root: _Instruction) -> int:
    if root.operation in ("tuple", "bitcast"):
        return sum(_written(fused, fused[name]) for name in root.operands)
    if root.operation in _UPDATES:
        return _bytes(fused[root.operands[_UPDATES[root.operation]]].shape)
    return _bytes(root.shape)


def _bytes(shape: str) -> int:
    return sum(
        math.prod(map(int, filter(None, sizes.split(",")))) * max(int(bits or 8) // 8, 1)
        for _, bits, sizes in _ARRAY.findall(shape)
    )
