"""Read from a graph's structure how it depends on one variable. No numbers are tried, so no coincidence can mislead."""

from gpu_vr._tracing.graph import ZERO, Node, parameter, substitute, walk

Powers = frozenset[float] | None  # the exponents in a sum of powers, or None for any other function
_FREE = frozenset({0.0})  # of an expression that does not depend on the variable
_KEEP_ZERO = ("add", "sub", "neg", "max", "min", "abs", "sqrt", "cbrt", "expm1", "log1p", "sin", "sinh", "tanh")


def _combined(node: Node, parts: list[frozenset[float]], positive: bool) -> Powers:
    """The powers in a node, from ``parts``, which are those in its arguments."""
    first = parts[0]
    last = parts[-1]
    if node.op in ("add", "sub", "neg"):
        return first | last
    if node.op == "mul":
        return frozenset(a + b for a in first for b in last)
    if node.op == "div" and len(last) == 1:
        return frozenset(a - b for a in first for b in last)
    if node.op in ("where", "select") and all(part <= _FREE for part in parts[:-2]):
        return parts[-2] | last
    if positive and node.op == "sqrt" and len(first) == 1:
        return frozenset(a / 2 for a in first)
    if positive and node.op in ("max", "abs") and {arg.op for arg in node.args if arg.value != 0} == {"x"}:
        # The guard does nothing to a positive variable.
        guarded = [part for part in parts if 1.0 in part]
        return guarded[0] if len(guarded) == 1 else None
    return None


def powers_of(root: Node, variable: Node, positive: bool = False) -> Powers:
    """The powers of ``variable`` that ``root`` is a sum of, or None if it is no such sum.

    A ``positive`` variable may stand under a root, or behind a guard such as max(x, 0).
    """
    found: dict[Node, Powers] = {ZERO: frozenset(), variable: frozenset({1.0})}
    for node in walk([root]):
        if node not in found:
            parts = [] if node.value is not None else [found[arg] for arg in node.args]
            if all(part is not None and part <= _FREE for part in parts):
                found[node] = _FREE
            elif None in parts or (node.op == "max" and all(arg.value != 0 for arg in node.args)):
                found[node] = None
            else:
                found[node] = _combined(node, [part for part in parts if part is not None], positive)
    return found[root]


def has_only(roots: list[Node], variable: Node, *powers: float, positive: bool = False) -> bool:
    """Whether each root is a sum of these powers of the variable, and of no others."""
    found = (powers_of(root, variable, positive) for root in roots if root is not ZERO)
    return all(each is not None and each <= set(powers) for each in found)


def is_affine(root: Node) -> bool:
    """Whether it is a sum of multiples of x's entries and a term without any. The factors may depend on time."""
    reads_x: set[Node] = set()
    for node in walk([root]):
        varying = [arg in reads_x for arg in node.args]
        if node.op == "x" or any(varying):
            reads_x.add(node)
        is_sum = node.op in ("add", "sub", "neg")
        is_multiple = (node.op == "mul" and not all(varying)) or (node.op == "div" and not varying[1])
        if any(varying) and not (is_sum or is_multiple):
            return False
    return True


def _is_zero(node: Node, zeros: set[Node]) -> bool:
    """``zeros`` has those of its arguments that are."""
    if node.value is not None:
        return node.value == 0
    are_zero = [arg in zeros for arg in node.args]
    if node.op == "where" and node.args[0].value is not None:
        return are_zero[1] if node.args[0].value else are_zero[2]
    if node.op in ("where", "select"):
        return all(are_zero[-2:])
    if node.op == "mul":
        return any(are_zero)
    if node.op in ("div", "power"):
        return are_zero[0]
    return node.op in _KEEP_ZERO and all(are_zero)


def vanishes_at(roots: list[Node], variable: Node, level: float) -> bool:
    """Whether each root is zero when the variable has that value, whatever else it reads."""
    roots = substitute(roots, [variable], [parameter(level)])
    zeros: set[Node] = set()
    for node in walk(roots):
        if _is_zero(node, zeros):
            zeros.add(node)
    return zeros.issuperset(roots)
