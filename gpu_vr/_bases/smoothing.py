"""Smooth a traced payoff's kinks and steps, so that it resembles the value some time before maturity.

A maximum becomes log Σ exp(p·term) / p, or a p-norm if its terms are positive. A comparison becomes a logistic
function. Each is made at three sharpnesses p. These follow the terms' spread over the pilot paths, and grow towards
maturity.
"""

from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.context import Context
from gpu_vr._bases.projected_payoff import Projection, projections, share_left, survival_factors
from gpu_vr._floats import TINY
from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import (
    Node,
    apply,
    evaluate,
    exp,
    finite,
    log,
    maximum,
    parameter,
    rebuild,
    sqrt,
    substitute,
    total,
    walk,
    whole_power,
)
from gpu_vr._tracing.lookup import as_ramps

_KINKS = ("max", "min", "abs", "lt", "le")
_POWERS = (2, 4, 8)  # the sharpnesses are these multiples of one base, so that one exponential a term serves them all
_BASE_SHARPNESS = 0.3  # over the terms' spread, so that the powers bracket the true value's width
_BASE_NORM = 1 / _POWERS[0]  # so that the bluntest p-norm has p of at least 1
_LOWEST_SCORE = -10  # the highest power of its exponential is still a normal number in float32
_NEARLY_ALWAYS = 0.995  # a term that is positive on this share of the pilot paths is taken to be positive
_STANDS_OUT = 0.3  # a pair of terms whose correlation is so far from the median gets a function of its own
_MOST_SMOOTHED_KNOTS = 16  # a line through more points is smooth enough as it is


def has_kinks(nodes: Sequence[Node]) -> bool:
    return any(node.op in (*_KINKS, "polyline") and node.value is None for node in walk(nodes))


def terms_of(node: Node, op: str) -> list[Node]:
    """The arguments of a nest of maxima, or of minima."""
    terms = []
    waiting = [node]
    while waiting:
        top = waiting.pop()
        if top.op == op and top.value is None:
            waiting += reversed(top.args)
        else:
            terms.append(top)
    return terms


def _with_ramps(root: Node) -> Node:
    """Short interpolations are written as sums of ramps, whose kinks can be smoothed."""
    lines = [node for node in walk([root]) if node.op == "polyline" and 1 < node.data.shape[-1] <= _MOST_SMOOTHED_KNOTS]
    return substitute([root], lines, map(as_ramps, lines))[0]


class _Operands(NamedTuple):
    terms: Sequence[Node]
    subtracted: Sequence[Node] = ()


def _operands(node: Node) -> _Operands:
    """|a| is read as max(a, −a). max(a − b, 0) is read as max(a, b) − b, so that a strike is one more term."""
    if node.op == "abs":
        return _Operands([node.args[0], -node.args[0]])
    if node.op not in ("max", "min"):
        return _Operands(node.args)
    first, second = node.args
    for difference, other in ((first, second), (second, first)):
        if difference.op == "sub" and other.value == 0:
            a, b = difference.args
            return _Operands(terms_of(a, node.op) + terms_of(b, node.op), [b])
    return _Operands(terms_of(node, node.op))


class _Smoother:
    """Rewrites a projection's graph from its leaves up. A node has a *version* for each of the sharpnesses."""

    def __init__(self, context: Context, projection: Projection) -> None:
        self.context = context
        self.narrowing = 1 / sqrt(projection.variance_left)
        self.pair_norms: list[Node] = []
        self._operands_of = cache(_operands)
        self.versions = {x: [place] * len(_POWERS) for x, place in projection.places.items()}
        for entry, projected in zip(context.problem.terms.memory.entries, projection.memory, strict=False):
            self.versions[entry] = _Smoother(context, projected).smooth(_with_ramps(projected.expression))

    def smooth(self, root: Node) -> list[Node]:
        """The root's versions. A nest of maxima is smoothed as one, so the nodes inside it are not visited."""
        waiting = [root]
        while waiting:
            node = waiting[-1]
            if node in self.versions or node.value is not None or not node.args:
                self.versions.setdefault(waiting.pop(), [node] * len(_POWERS))
                continue
            operands = self._operands_of(node)
            missing = [each for each in (*operands.terms, *operands.subtracted) if each not in self.versions]
            if missing:
                waiting += missing
            else:
                self.versions[waiting.pop()] = self._rewritten(node, operands)
        return self.versions[root]

    def _rewritten(self, node: Node, operands: _Operands) -> list[Node]:
        arguments = list(zip(*(self.versions[term] for term in operands.terms), strict=True))  # for each version
        if node.op in _KINKS:
            return self._softened(node, operands, arguments)
        if node.op == "and":
            return [a * b for a, b in arguments]
        if node.op == "where":
            return [flag * finite(a) + (1 - flag) * finite(b) for flag, a, b in arguments]
        if len(set(arguments)) == 1:  # nothing under it has been smoothed
            return [rebuild(node, arguments[0])] * len(_POWERS)
        return [rebuild(node, each) for each in arguments]

    def _softened(self, node: Node, operands: _Operands, arguments: list[tuple[Node, ...]]) -> list[Node]:
        in_logarithms, base = self._base_sharpness(operands.terms)
        if in_logarithms and node.op in ("max", "min"):
            self._add_pair_norms(operands.terms)
        if node.op == "min":
            base = -base

        @cache
        def exponentials(terms: tuple[Node, ...]) -> tuple[Node, list[Node]]:
            """The top score, and the exponential of each score less that, which cannot overflow."""
            scores = [base * (log(maximum(term, TINY)) if in_logarithms else term) for term in terms]
            top = apply("frozen", reduce(maximum, scores))
            return top, [exp(maximum(score - top, _LOWEST_SCORE)) for score in scores]

        versions = []
        for n, (power, terms) in enumerate(zip(_POWERS, arguments, strict=True)):
            top, weights = exponentials(terms)
            weights = [whole_power(weight, power) for weight in weights]
            if node.op in ("lt", "le"):
                versions.append(weights[1] / total(weights))
                continue
            soft = (top + log(total(weights)) * (1 / power)) * (1 / base)
            if in_logarithms:
                soft = exp(soft)
            versions.append(soft - total(self.versions[each][n] for each in operands.subtracted))
        return versions

    def _base_sharpness(self, terms: Sequence[Node]) -> tuple[bool, Node]:
        """Whether to compare the terms by their logarithms, and how sharply."""
        values = np.nan_to_num(self.context.at_maturity(list(terms)), posinf=0, neginf=0)
        in_logarithms = bool(((values > 0).mean(axis=1) > _NEARLY_ALWAYS).all())
        if in_logarithms:
            values = np.log(np.maximum(values, TINY))
        gaps = values - np.roll(values, 1, axis=0)
        spread = float(np.sqrt(np.mean(np.var(gaps, axis=1))))
        sharpness = parameter(_BASE_SHARPNESS / spread if spread > 0 else 1) * self.narrowing
        if in_logarithms:
            sharpness = _BASE_NORM + sharpness
        return in_logarithms, sharpness

    def _add_pair_norms(self, terms: Sequence[Node]) -> None:
        """One soft maximum treats its terms alike. Two whose correlation stands out also get their own 2-norm."""
        chain = self.context.chain
        random = [term for term in terms if term.value is None]
        if len(random) < 3:
            return
        unit_draws = dict(zip(chain.noise.xi, np.eye(len(chain.noise.xi)), strict=True))
        moves = tangent(random, chain.x, chain.linear_move())
        loadings = evaluate(moves, chain.start, unit_draws).reshape(len(random), -1)
        with np.errstate(all="ignore"):
            loadings = np.nan_to_num(loadings / np.linalg.norm(loadings, axis=1, keepdims=True))
        first, second = np.triu_indices(len(random), 1)
        correlations = (loadings @ loadings.T)[first, second]
        excess = np.abs(correlations - np.median(correlations)).round(6)  # so that rounding cannot order equals
        count = min(len(random), np.count_nonzero(excess > _STANDS_OUT))
        for pair in np.argsort(-excess, kind="stable")[:count]:
            a = self.versions[random[first[pair]]][0]
            b = self.versions[random[second[pair]]][0]
            self.pair_norms.append(sqrt(a * a + b * b))


def soft_extremes(context: Context, node: Node) -> list[Node]:
    """A maximum or a minimum at each sharpness, from blunt to sharp, where x now is."""
    smoother = _Smoother(context, Projection(node, {}, share_left(context)))
    return list(dict.fromkeys(smoother.smooth(node)))


def smoothed_payoff(context: Context, entry: int) -> list[Node]:
    """The functions of ``SmoothMax`` for one entry of the payoff, apart from the constant."""
    functions = []
    for projection in projections(context, entry):
        smoother = _Smoother(context, projection)
        functions += smoother.smooth(_with_ramps(projection.expression)) + smoother.pair_norms
    factors = survival_factors(context)
    if factors:
        functions += factors + [factors[-1] * function for function in dict.fromkeys(functions)]
    # The forecast may leave the payoff's domain.
    return [finite(function) for function in dict.fromkeys(functions) if function.value is None]
