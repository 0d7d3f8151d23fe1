"""Smooth a traced payoff's kinks and steps, so that it resembles the value some time before maturity."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from gpu_vr._bases.features import Setting
from gpu_vr._bases.projected_payoff import Outlook, outlooks, share_left, survival_factors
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

# The sharpnesses are these multiples of one base, so that a single exponential per term serves all of them.
_POWERS = (2, 4, 8)
_KINKS = ("max", "min", "abs", "lt", "le")
_STANDS_OUT = 0.3  # from the median correlation
_BASE_SHARPNESS = 0.3  # over the terms' spread, so that the powers bracket the true value's width
_BASE_NORM = 0.5  # so that the bluntest p-norm has p of at least 1
_NEARLY_ALWAYS = 0.995  # a term that is positive on this share of the pilot paths is taken to be positive
_LOWEST_SCORE = -10  # the highest power of its exponential is still a normal number in float32
_TINY = 1e-30
_MOST_SMOOTHED_KNOTS = 16


def has_kinks(nodes: Sequence[Node]) -> bool:
    return any(node.op in (*_KINKS, "polyline") and node.value is None for node in walk(nodes))


def terms_of(node: Node, op: str) -> list[Node]:
    """The arguments of a nest of maxima, or of minima."""
    result, stack = [], [node]
    while stack:
        top = stack.pop()
        if top.op == op and top.value is None:
            stack += top.args[::-1]
        else:
            result.append(top)
    return result


class _Smoother:
    def __init__(self, setting: Setting, outlook: Outlook) -> None:
        self.setting, self.chain = setting, setting.chain
        self.pairs: list[Node] = []
        self.operands: dict[Node, tuple[Sequence[Node], list[Node]]] = {}
        self.narrowing = 1 / sqrt(outlook.variance_left)
        self.done = {x: [place] * len(_POWERS) for x, place in outlook.places.items()}
        for a, ahead in zip(self.chain.problem.terms.memory, outlook.memory, strict=False):
            self.done[a] = _Smoother(setting, ahead).smooth(_with_ramps([ahead.expression])[0])

    def smooth(self, root: Node) -> list[Node]:
        """The expression at each sharpness. Only what ``root`` needs is visited, not the inside of a nest of maxima."""
        stack = [root]
        while stack:
            node = stack[-1]
            if node in self.done or node.value is not None or not node.args:
                self.done.setdefault(stack.pop(), [node] * len(_POWERS))
                continue
            terms, shift = self._operands(node)
            if waiting := [term for term in (*terms, *shift) if term not in self.done]:
                stack += waiting
            else:
                self.done[stack.pop()] = self._rewrite(node, terms, shift)
        return self.done[root]

    def _operands(self, node: Node) -> tuple[Sequence[Node], list[Node]]:
        """max(a - b, 0) is read as max(a, b) - b, which makes the strike one more term of the maximum."""
        if node not in self.operands:
            terms: Sequence[Node] = node.args
            shift = []
            if node.op == "abs":
                terms = [node.args[0], -node.args[0]]
            elif node.op in ("max", "min"):
                terms = terms_of(node, node.op)
                for gap, other in (node.args, node.args[::-1]):
                    if gap.op == "sub" and other.value == 0:
                        terms, shift = [term for side in gap.args for term in terms_of(side, node.op)], [gap.args[1]]
            self.operands[node] = terms, shift
        return self.operands[node]

    def _scale(self, terms: Sequence[Node]) -> tuple[bool, Node]:
        """Whether to compare the terms by their logarithms, and the base sharpness."""
        values = np.nan_to_num(
            evaluate(terms, self.setting.pilot, {self.setting.time: self.chain.grid.T}), posinf=0, neginf=0
        )
        relative = bool(((values > 0).mean(axis=1) > _NEARLY_ALWAYS).all())
        if relative:
            values = np.log(np.maximum(values, _TINY))
        spread = float(np.sqrt(np.mean(np.var(values - np.roll(values, 1, axis=0), axis=1))))
        sharpness = parameter(_BASE_SHARPNESS / spread if spread > 0 else 1) * self.narrowing
        return relative, _BASE_NORM + sharpness if relative else sharpness

    def _add_pairs(self, terms: Sequence[Node], relative: bool) -> None:
        """One soft maximum treats its terms alike. Two whose correlation stands out also get their own 2-norm."""
        moving, chain = [term for term in terms if term.value is None], self.chain
        if len(moving) < 3 or not relative:
            return
        units = dict(zip(chain.noise.xi, np.eye(len(chain.noise.xi)), strict=True))
        loadings = evaluate(tangent(moving, chain.x, chain.linear_move()), chain.start, units).reshape(len(moving), -1)
        with np.errstate(all="ignore"):
            loadings = np.nan_to_num(loadings / np.linalg.norm(loadings, axis=1, keepdims=True))
        first, second = np.triu_indices(len(moving), 1)
        correlations = (loadings @ loadings.T)[first, second]
        excess = np.abs(correlations - np.median(correlations)).round(6)
        count = min(len(moving), int((excess > _STANDS_OUT).sum()))
        for n in np.argsort(-excess, kind="stable")[:count]:
            a, b = self.done[moving[first[n]]][0], self.done[moving[second[n]]][0]
            self.pairs.append(sqrt(a * a + b * b))

    def _rewrite(self, node: Node, terms: Sequence[Node], shift: list[Node]) -> list[Node]:
        versions = list(zip(*(self.done[term] for term in terms), strict=True))
        if node.op == "and":
            return [a * b for a, b in versions]
        if node.op == "where":
            return [flag * finite(a) + (1 - flag) * finite(b) for flag, a, b in versions]
        if node.op not in _KINKS:
            same = all(version == versions[0] for version in versions)
            return [rebuild(node, versions[0])] * len(versions) if same else [rebuild(node, v) for v in versions]
        relative, base = self._scale(terms)
        if node.op in ("max", "min"):
            self._add_pairs(terms, relative)
        base = -base if node.op == "min" else base

        @cache
        def shares(version: tuple[Node, ...]) -> tuple[Node, list[Node]]:
            scores = [base * (log(maximum(term, _TINY)) if relative else term) for term in version]
            top = apply("frozen", reduce(maximum, scores))
            return top, [exp(maximum(score - top, _LOWEST_SCORE)) for score in scores]

        result = []
        for n, (power, version) in enumerate(zip(_POWERS, versions, strict=True)):
            top, weights = shares(version)
            weights = [whole_power(weight, power) for weight in weights]
            if node.op in ("lt", "le"):
                result.append(weights[1] / total(weights))
            else:
                soft = (top + log(total(weights)) * (1 / power)) * (1 / base)
                result.append((exp(soft) if relative else soft) - total(self.done[term][n] for term in shift))
        return result


def _with_ramps(nodes: list[Node]) -> list[Node]:
    """A line through many points is smooth enough as it is."""
    lines = [node for node in walk(nodes) if node.op == "polyline" and 1 < node.data.shape[-1] <= _MOST_SMOOTHED_KNOTS]
    return substitute(nodes, lines, map(as_ramps, lines))


def softened(setting: Setting, node: Node) -> list[Node]:
    """A maximum or a minimum at each sharpness, where x now is."""
    smoother = _Smoother(setting, Outlook(node, {}, share_left(setting)))
    return list(dict.fromkeys(smoother.smooth(node)))


def smoothed_payoff(setting: Setting, entry: int) -> list[Node]:
    versions, factors = [], survival_factors(setting)
    for outlook in outlooks(setting, entry):
        smoother = _Smoother(setting, outlook)
        versions += smoother.smooth(_with_ramps([outlook.expression])[0]) + smoother.pairs
    versions += [*factors, *(factor * version for factor in factors[-1:] for version in dict.fromkeys(versions))]
    # The forecast may leave the payoff's domain.
    return [finite(version) for version in dict.fromkeys(versions) if version.value is None]
