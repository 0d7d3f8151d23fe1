"""A price and its derivatives."""

import dataclasses
import html
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._results.estimate import Estimate, as_result, details_of
from gpu_vr._results.printing import html_table, with_errors
from gpu_vr._tracing.parameter import KNOTS, Parameter
from gpu_vr._tracing.traced import Traced

Entry = tuple[Traced, ...]  # one parameter, or two scalars for a second derivative
_FIELDS = ("value", "stderr", "variance", "plain_variance")
_MOST_ROWS = 12  # for one entry of wrt; a longer one is summed up


class Greeks:
    """``price`` is an ``Estimate``, and so are ``result[p]`` and ``result[p, q]``.

    A derivative has the payoff's shape and then the parameter's. A parameter's name may stand for it. ``mode`` says
    whether tangents or an adjoint sweep gave the first derivatives.
    """

    def __init__(
        self,
        _whole: Estimate,
        _entries: Sequence[Entry],
        _quantities: Sequence[object],
        _columns: np.ndarray,
        _shape: tuple[int, ...],
        mode: str,
    ) -> None:
        self._whole = _whole
        self._entries = _entries
        self._columns = _columns
        self._shape = _shape
        self._places = {quantity: 1 + n for n, quantity in enumerate(_quantities)}
        self.price = self._part([0], ())
        self.mode = mode
        self.converged = _whole.converged
        self.fitted = _whole.fitted

    def _part(self, places: Sequence[int], shape: tuple[int, ...]) -> Estimate:
        columns = self._columns[:, places].ravel()
        shape = self._shape + shape
        whole = self._whole
        parts = {name: as_result(getattr(whole, name)[columns], shape) for name in _FIELDS}
        if (biases := whole._biases) is not None:  # noqa: SLF001
            parts |= {
                "bias": float(biases[columns].max()),
                "rmse": as_result(np.hypot(whole.stderr, biases)[columns], shape),
            }
        return dataclasses.replace(whole, **parts, _columns=columns)

    def _parameter(self, key: object) -> Traced:
        if isinstance(key, Traced):
            return key
        named = {id(part): part for entry in self._entries for part in entry if getattr(part, "name", None) == key}
        if len(named) != 1:
            fault = "several parameters are" if named else "no parameter in wrt is"
            raise KeyError(f"{fault} named {key!r}. Index the result by the Parameter itself.")
        return named.popitem()[1]

    def __getitem__(self, key: Any) -> Estimate:
        first, *others = entry = tuple(map(self._parameter, key if isinstance(key, tuple) else [key]))
        quantities: list[object] = list(first.nodes.flat)
        if others:
            pair = tuple(node for part in entry for node in part.nodes.flat)
            quantities = [pair if pair in self._places else pair[::-1]]
        if not self._places.keys() >= set(quantities):
            raise KeyError(f"{self._title(entry)} was not asked for. Add it to wrt.")
        return self._part([self._places[each] for each in quantities], first.shape)

    def __iter__(self) -> Iterator[Any]:
        """The entries of ``wrt``."""
        return (entry if len(entry) > 1 else entry[0] for entry in self._entries)

    def _name(self, part: Traced) -> str:
        """An entry of an array is named after that, and a parameter with no name by its place in ``wrt``."""
        parts = list({tuple(each.nodes.flat): each for entry in self._entries for each in entry}.values())
        for number, other in enumerate(parts):
            name = other.name if isinstance(other, Parameter) and other.name else f"p{number}"
            if tuple(other.nodes.flat) == tuple(part.nodes.flat):
                return name
            if not part.ndim and len(found := np.argwhere(other.nodes == part.nodes)):
                return f"{name}{found[0].tolist()}"
        return repr(part)

    def _title(self, entry: Entry) -> str:
        return "d/d " + self._name(entry[0]) if len(entry) == 1 else "d²/d " + " d ".join(map(self._name, entry))

    def _rows(self) -> Iterator[list[str]]:
        for title, part in [("price", self.price), *((self._title(entry), self[entry]) for entry in self._entries)]:
            values = np.asarray(part.value)
            errors = np.asarray(part.stderr if part.rmse is None else part.rmse)
            own = values.shape[len(self._shape) :]
            if np.prod(own) > _MOST_ROWS:
                sizes = f"from {values.min():.3g} to {values.max():.3g}, with errors up to {errors.max():.2g}"
                yield [title, f"{' × '.join(map(str, own))} entries {sizes}"]
                continue
            for index in np.ndindex(own):
                yield [title + (str(list(index)) if own else ""), with_errors(values[..., *index], errors[..., *index])]

    def _details(self) -> list[str]:
        facts, *remarks = details_of(self.price)
        return [f"by {'tangents' if self.mode == 'tangent' else 'an adjoint sweep'}: {facts}", *remarks]

    def __repr__(self) -> str:
        rows = list(self._rows())
        width = max(len(title) for title, _ in rows)
        return "\n".join(
            [*(f"{title:{width}}  {text}" for title, text in rows), *(f"  {line}" for line in self._details())]
        )

    def _repr_html_(self) -> str:
        return f"{html_table(list(self._rows()))}<p><small>{'<br>'.join(map(html.escape, self._details()))}</small></p>"

    def plot(self, parameter: Any = None, ax: Any = None, *, index: int = 0) -> Any:
        """The derivatives in a curve or a surface, over its table's knots. Returns the matplotlib axes.

        ``parameter`` is by default the largest. If all are scalars, they are shown as bars. ``index`` picks the entry
        of a vector payoff.
        """
        from gpu_vr._results.plots import plot_bars, plot_sensitivities

        def of_entry(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
            part = self[entry]
            at = np.unravel_index(_checks.count("index", index, 0, len(self._columns) - 1), self._shape)
            return np.asarray(part.value)[at], np.asarray(part.stderr)[at]

        if hasattr(parameter, "figure"):
            parameter, ax = None, parameter
        largest = max((entry[0] for entry in self._entries), key=lambda part: part.size)
        chosen = largest if parameter is None else self._parameter(parameter)
        if not chosen.ndim:
            entries = self._entries if parameter is None else [(chosen,)]
            return plot_bars(ax, {self._title(entry): of_entry(entry) for entry in entries})
        if chosen.ndim > 2:
            raise ValueError(f"a plot has room for two axes, not {chosen.ndim}. Pass a slice, as in plot(p[0]).")
        knots = KNOTS.get(id(chosen)) or tuple(map(np.arange, chosen.shape))
        return plot_sensitivities(ax, knots, *of_entry((chosen,)), self._title((chosen,)))
