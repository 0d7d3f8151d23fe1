"""What stands in a payoff's place, as a list of traced contracts, each with its times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._chain.problem import MAX_VALUES, Problem
from gpu_vr._model.contracts import At
from gpu_vr._model.grid import since_start
from gpu_vr._model.terms import Terms
from gpu_vr._tracing.schedule import rounding
from gpu_vr.host.errors import ModelError


class Contract(NamedTuple):
    """The call's *entries* are those of all contracts in turn: for each of its distinct times, each of its values."""

    name: Any
    terms: Terms
    asked_times: np.ndarray | None  # as the user gave them
    times: np.ndarray  # distinct and in order, or none for T
    places: np.ndarray  # of the asked ones among these
    first_entry: int

    @property
    def entries(self) -> np.ndarray:
        """As (time, value)."""
        values = len(self.terms.payoff)
        return self.first_entry + np.arange(max(len(self.times), 1) * values).reshape(-1, values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms.shape if self.asked_times is None else self.asked_times.shape + self.terms.shape

    @property
    def entries_as_asked(self) -> np.ndarray:
        """In the shape of its result."""
        return self.entries[self.places].reshape(self.shape)


def distinct_times(times: np.ndarray) -> np.ndarray:
    """In order. Those that differ by rounding alone are one."""
    times = np.unique(times)
    return times[np.diff(times, prepend=-np.inf) > rounding(times, times.max(initial=0))]


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)


def _traced(plain: Problem, name: Any, payoff: object, first_entry: int) -> Contract:
    asked_times = None
    times = np.empty(0)
    places = np.array(0)
    if isinstance(payoff, At):
        asked_times = payoff.times
        since = since_start(asked_times.ravel(), plain.model.t0, plain.model.T, "Drop it, or raise T.", "times")
        times = distinct_times(since)
        places = nearest(times, since).reshape(asked_times.shape)
        payoff = payoff.payoff
    if isinstance(payoff, Mapping):
        raise TypeError("a book's entries are payoffs or contracts, not further dicts. Give each a name of its own.")
    terms = Terms.of(plain.model, payoff, plain.statement.running, may_read_time=asked_times is not None)
    replace(plain, terms=terms).checked(MAX_VALUES)
    return Contract(name, terms, asked_times, times, places, first_entry)


def traced_contracts(plain: Problem, payoff: object) -> list[Contract]:
    """``plain`` has the model, and any payoff."""
    if not isinstance(payoff, Mapping):
        return [_traced(plain, None, payoff, 0)]
    if not payoff:
        raise ValueError("the book is empty. Give it at least one payoff.")
    contracts = []
    entries = 0
    for name, each in payoff.items():
        try:
            contracts.append(_traced(plain, name, each, entries))
        except (ModelError, ValueError, TypeError) as error:
            raise type(error)(f"in the contract {name!r}: {error}") from error
        entries += contracts[-1].entries.size
    return contracts
