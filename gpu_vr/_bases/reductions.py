"""The few functions of x that a solution is likely to depend on, read from the graphs of its problem.

A *reduction* is a nest of sums, of products, of maxima or of minima that brings several entries of x together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.features import Setting
from gpu_vr._bases.smoothing import softened, terms_of
from gpu_vr._model.bridge import variance_rate
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import TIME, Node, apply, evaluate, inputs, log, maximum, substitute, walk

_FAMILIES = {"add": "sum", "sub": "sum", "mul": "product", "div": "product", "max": "max", "min": "min"}
_FEW = 3  # entries; where no more are brought together, or drive others, each is an axis too
_MOST_AXES = 6
_ALIKE = 0.9999  # the rank correlation of two that are the same axis
_SKEWED = 0.5
_TINY = 1e-30
_RANK_SPREADS = 12**-0.5, 48**-0.5  # of a uniform number, and of its distance from the middle
_SAME_START, _CLEAR = 0.02, 4.5  # in spreads at the end, and in standard errors


class Axes(NamedTuple):
    leading: list[Node]
    others: list[Node]  # the remaining entries of x
    has_soft_extremes: bool
    has_a_ridge: bool  # whether the first is linear in x


def reductions(roots: Sequence[Node], dimension: int) -> list[tuple[Node, int]]:
    """Each with its count of entries. Entries beyond ``dimension`` are other unknowns, which no reduction may read."""
    order, supports = walk(roots), dict[Node, int]()  # as sets of bits
    for node in order:
        supports[node] = 1 << node.index if node.op == "x" else 0
        for arg in node.args if node.value is None else ():
            supports[node] |= supports[arg]
    growing = {
        node
        for node in order
        if supports[node] and len(node.args) > 1 and supports[node] not in [supports[arg] for arg in node.args]
    }
    pure = {node for node in growing if not supports[node] >> dimension}
    tops = pure.intersection(roots)
    for node in order:
        family = _FAMILIES.get(node.op, node.op)
        tops.update(arg for arg in node.args if arg in pure and not (node in pure and _FAMILIES.get(arg.op) == family))
    return [(node, supports[node].bit_count()) for node in order if node in tops]


def _skew(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float(abs((centred**3).mean() / centred.std() ** 3))


def _evened(setting: Setting, node: Node) -> Node:
    """Its logarithm, if it is positive from the start on and more symmetric so.

    Not if paths come close to zero, as they do for a norm in few dimensions: the logarithm's noise is then unbounded.
    """
    times = {setting.time: setting.model.T}
    (first,), (values,) = evaluate([node], setting.chain.start), evaluate([node], setting.pilot, times)
    if not (first > 0 and values.min() > 0):
        return node
    with np.errstate(all="ignore"):
        is_better = _skew(values / values.max()) > max(_SKEWED, 2 * _skew(np.log(values)))
        if not is_better:
            return node
        noise = evaluate([variance_rate(setting.model, node)], setting.pilot, times | {TIME: setting.model.T})[0]
        plain, logged = (each.max() / each.mean() for each in (noise, noise / values**2))
    return node if logged > plain else log(maximum(node, _TINY))


def _distinct(setting: Setting, nodes: list[Node]) -> list[Node]:
    """Without those that are constant, or monotone in an earlier one."""
    values = evaluate(nodes, setting.pilot, {setting.time: setting.model.T})
    kept: dict[Node, np.ndarray] = {}
    for node, own in zip(nodes, values, strict=True):
        if np.isfinite(own).all() and np.ptp(own) > 0:
            ranks = own.argsort().argsort()
            if all(abs(np.corrcoef(ranks, other)[0, 1]) < _ALIKE for other in kept.values()):
                kept[node] = ranks
    return list(kept)


def _drivers(setting: Setting) -> set[int]:
    """The entries that the coefficients of others read."""
    model = setting.model
    rows = zip(model.drift, *model.columns, strict=True)
    return {
        k for i, row in enumerate(rows) for k in inputs([node for node in row if node.value is None], "x") if k != i
    }


def _are_exchangeable(setting: Setting, terms: list[Node]) -> bool:
    """Whether the pilot shows no difference between their laws."""
    values = evaluate(terms, setting.pilot, {setting.time: setting.model.T})
    first = evaluate(terms, setting.chain.start)
    ranks = values.argsort(axis=None).argsort().reshape(values.shape) / values.size - 0.5  # pooled, and so uniform
    scores = np.array([ranks.mean(axis=1) / _RANK_SPREADS[0], (np.abs(ranks).mean(axis=1) - 0.25) / _RANK_SPREADS[1]])
    return bool(np.ptp(first) <= _SAME_START * values.std() and np.abs(scores).max() * values.shape[1] ** 0.5 < _CLEAR)


def order_statistics(terms: list[Node], op: str, count: int) -> list[Node]:
    """The ``count`` greatest in order, or for a minimum the least, by insertion."""
    kept: list[Node] = []
    for term in terms:
        for n, other in enumerate(kept):
            kept[n], term = apply(op, other, term), apply("min" if op == "max" else "max", other, term)
        kept = [*kept, term][:count]
    return kept


def axes_of(setting: Setting, roots: Sequence[Node], ranks: int = 0) -> Axes:
    """``roots`` are what the solution is made from, the most important first.

    Up to ``ranks`` order statistics join a maximum or a minimum. If its terms are exchangeable, they stand for those.
    """
    x, d = setting.x, len(setting.x)
    roots = substitute(roots, [TIME], [setting.time])
    found = sorted(reductions(roots, d), key=lambda pair: -pair[1])[: 4 * _MOST_AXES]
    read = [inputs([root], "x") & set(range(d)) for root in roots]
    few = [*read, *(inputs([node], "x") for node, count in found if count <= _FEW), _drivers(setting)]
    alone = [x[i] for entries in few if len(entries) <= _FEW for i in sorted(entries)]
    chosen = _distinct(setting, [*(node for node, _ in found), *alone])[:_MOST_AXES]

    has_a_ridge = not inputs(gradient(chosen[0], x), "x") if chosen else False
    leading, ordered, replaced, has_soft_extremes = list[Node](), list[Node](), set[Node](), False
    for node in chosen:
        if node.op in ("max", "min"):  # the greatest of several says less of what is to come than a soft maximum
            leading, has_soft_extremes = leading + softened(setting, node), True
            terms = [term for term in terms_of(node, node.op) if term.value is None]
            if ranks and not ordered and len(terms) > 1:
                ordered = order_statistics(terms, node.op, ranks)
                replaced = {x[i] for i in inputs(terms, "x")} if _are_exchangeable(setting, terms) else set()
        elif node not in replaced:
            leading.append(node)
    others = [*ordered[2:], *(node for node in x if node not in chosen and node not in replaced)]
    if ordered:
        middle = len(leading) > 1
        leading, others = [*ordered[:2], leading[middle], *leading[3:]], [*others, *leading[:middle], *leading[2:3]]
    return Axes([_evened(setting, node) for node in leading], others, has_soft_extremes, has_a_ridge)
