"""Turn expression graphs into listings for the printers.

Equal subexpressions are computed once. Whatever depends on parameters alone is computed here, and becomes one.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from gpu_vr._tracing.graph import Node, walk
from gpu_vr.host.errors import ModelError
from gpu_vr.kernels.interface import Instruction, Listing

MAX_OPERATIONS = 250_000

# Nanoseconds per path on one CPU core in float64. Only the ratios matter.
SIMPLE_COST = 0.035
_COSTS = {"div": 0.5, "sqrt": 0.8, "gather": 0.5, "exp": 0.8, "expm1": 0.9, "log": 1.2, "sin": 0.7, "cos": 0.7}
_COSTS |= dict.fromkeys(("log1p", "tan", "sinh", "cosh", "tanh", "atan", "asin", "acos"), 1.8)
_COSTS |= dict.fromkeys(("power", "asinh", "acosh", "atanh"), 3.0)
_COSTS |= dict.fromkeys(("erf", "erfc", "atan2", "cbrt"), 20.0)


def cost(listing: Listing) -> float:
    return sum(_COSTS.get(instruction[0], SIMPLE_COST) for instruction in listing.instructions)


class Lowering:
    """Lowers functions that share one array of parameters."""

    def __init__(self) -> None:
        self._values: list[float] = []
        self._slots: dict[int, int] = {}
        self._numbers: dict[Hashable, int] = {}

    @property
    def params(self) -> np.ndarray:
        return np.array(self._values or [0.0])

    def _formula(self, node: Node) -> Hashable:
        if node.op == "parameter":
            return node
        return repr(node.value) if node.op == "literal" else (node.op, *(self._numbers[arg] for arg in node.args))

    def _slot(self, root: Node) -> int:
        """Two constants share a slot if they are the same formula, never because their values happen to be equal."""
        for node in walk([root], numbers_are_leaves=False):
            if node not in self._numbers:
                self._numbers[node] = self._numbers.setdefault(self._formula(node), len(self._numbers))
        if self._numbers[root] not in self._slots:
            self._slots[self._numbers[root]] = len(self._values)
            self._values.append(root.value or 0.0)
        return self._slots[self._numbers[root]]

    def _instruction(self, node: Node, numbers: dict[Node, int]) -> Instruction:
        assert node.op != "symbol"
        if node.op == "literal":
            return "literal", node.value
        if node.value is not None:
            return "params", self._slot(node)
        if node.op == "gather":
            return "gather", numbers[node.args[0]], node.index
        if node.args:
            return node.op, *(numbers[arg] for arg in node.args)
        return ("t",) if node.op == "t" else (node.op, node.index)

    def __call__(self, outputs: Sequence[Node]) -> Listing:
        code: dict[Instruction, int] = {}
        numbers: dict[Node, int] = {}
        stores: dict[Node, list[int]] = {}
        for position, node in enumerate(outputs):
            stores.setdefault(node, []).append(position)
        for node in walk(outputs):
            instruction = self._instruction(node, numbers)
            numbers[node] = instruction[1] if instruction[0] == "frozen" else code.setdefault(instruction, len(code))
            for position in stores.get(node, ()):
                code["out", numbers[node], position] = len(code)
        if len(code) > MAX_OPERATIONS:
            raise ModelError(
                f"one step of this problem takes {len(code):,} operations, and the limit is {MAX_OPERATIONS:,}. "
                "Use a smaller basis, a simpler scheme, or fewer dimensions."
            )
        return Listing(tuple(code), len(outputs))
