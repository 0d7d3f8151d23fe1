"""Find a listing's long sums of parameters times values, such as a Cholesky product, to print as loops.

NVRTC's time grows much faster than the length of a straight-line function.
"""

from collections import Counter
from typing import NamedTuple

from gpu_vr.kernels.interface import GATHERS, INPUTS, Instruction, Listing

_FEWEST_TERMS = 8  # in a row; a shorter sum is cheaper as it stands
_WORTH_A_LOOP = 256  # terms in a product; fewer compile quickly, and keep their values in registers


class Product(NamedTuple):
    """Sums that do not depend on one another. Each has its value's number, and its terms as (parameter, value)."""

    rows: dict[int, list[tuple[int, int]]]

    @property
    def operands(self) -> list[int]:
        """The numbers of the values that the sums read."""
        return sorted({value for terms in self.rows.values() for _, value in terms})


def operands_of(instruction: Instruction) -> list[int]:
    """The numbers of the values that an instruction reads."""
    op, *operands = instruction
    if op == "literal" or op in INPUTS:
        return []
    return operands[:1] if op == "out" or op in GATHERS else operands


def dense_products(listing: Listing) -> list[Product]:
    """The listing's products that are worth a loop, in an order in which they can be computed."""
    code = listing.instructions
    if len(code) < 2 * _WORTH_A_LOOP:
        return []
    uses = Counter(operand for instruction in code for operand in operands_of(instruction))

    def term(number: int) -> tuple[int, int] | None:
        """The value as (parameter, other factor), or None if it is no such product."""
        op, *factors = code[number]
        if op != "mul":
            return None
        for parameter, value in (factors, factors[::-1]):
            if code[parameter][0] == "params":
                return code[parameter][1], value
        return None

    sums: dict[int, list[tuple[int, int]]] = {}
    for number, (op, *operands) in enumerate(code):
        if op != "add":
            continue
        left, right = operands
        last = term(right)
        if last is None:
            continue
        if left in sums and uses[left] == 1:  # it extends a sum that nothing else reads
            sums[number] = sums.pop(left)
            sums[number].append(last)
        elif first := term(left):
            sums[number] = [first, last]

    # A sum's depth is the most sums that lie under it, one on another.
    depths: list[int] = []
    by_depth: dict[int, Product] = {}
    for number, instruction in enumerate(code):
        depths.append(max((depths[operand] for operand in operands_of(instruction)), default=0))
        if len(sums.get(number, ())) >= _FEWEST_TERMS:
            by_depth.setdefault(depths[-1], Product({})).rows[number] = sums[number]
            depths[-1] += 1
    products = [by_depth[depth] for depth in sorted(by_depth)]
    return [each for each in products if sum(map(len, each.rows.values())) >= _WORTH_A_LOOP]
