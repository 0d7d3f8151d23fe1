"""The figures of all entries in all scenarios, as they come in, and the results that are made of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpu_vr import _checks
from gpu_vr._results.axes import TIME, Layout
from gpu_vr._results.book import Book, Result
from gpu_vr._results.estimate import PLAIN, Estimate, as_result
from gpu_vr._sweeps.contracts import Contract
from gpu_vr._sweeps.families import UNWANTED
from gpu_vr._sweeps.scenarios import Scenarios
from gpu_vr.host import memory
from gpu_vr.host.run import Run

_FIGURES = ("value", "stderr", "bias", "variance", "plain_variance")
_BYTES_AN_ENTRY = 16 * (len(_FIGURES) + 2)  # here, and again in the result
_NAMED_CAUSES = 3
_NAMED_SCENARIOS = 5


class Answers:
    """Each array is (scenario, entry, quantity). An entry has failed until it is given its figures."""

    def __init__(self, scenarios: Scenarios, contracts: Sequence[Contract], quantities: int, T: float) -> None:
        self.T = T
        self.scenarios = scenarios
        self.contracts = contracts
        self.shape = scenarios.count, sum(each.entries.size for each in contracts), quantities
        count = int(np.prod(self.shape, dtype=float))
        remedy = "Ask for fewer scenarios, times or values at once."
        if count * _BYTES_AN_ENTRY > 1 << 20:
            memory.require(count * _BYTES_AN_ENTRY, memory.free_bytes(), "the host", f"{count:,} results", remedy)
        self.figures = {name: np.full(self.shape, np.nan) for name in _FIGURES}
        self._causes = {"": 0}  # why an entry has missed its error or failed, numbered
        self._cause = np.zeros(self.shape, np.int32)
        self.paths = 0
        self.steps = 0
        self.notes: dict[str, None] = {}
        self.samplers: set[str] = set()
        self.methods: dict[str, None] = {}
        self.scrambles: set[int] = set()

    def cause(self, words: str) -> int:
        return self._causes.setdefault(words, len(self._causes))

    def put(self, places: tuple[np.ndarray, np.ndarray], cause: np.ndarray | int, **figures: np.ndarray) -> None:
        """``places`` are as ``FamilyRows.entries`` gives them. Each figure has a row's quantities side by side."""
        scenarios, entries = places
        is_wanted = entries != UNWANTED
        at = np.broadcast_to(scenarios[:, None], entries.shape)[is_wanted], entries[is_wanted]

        def wanted(values: np.ndarray | float) -> np.ndarray | float:
            return np.reshape(values, (*entries.shape, -1))[is_wanted] if np.ndim(values) else values

        self._cause[at] = wanted(cause)
        for name in _FIGURES:
            self.figures[name][at] = wanted(figures.get(name, np.nan))

    @property
    def has_any_value(self) -> bool:
        return not np.isnan(self.figures["value"]).all()

    def layout(self, contract: Contract) -> Layout:
        layout = self.scenarios.layout
        return layout if contract.asked_times is None else layout.with_axis(TIME, contract.asked_times)

    def _name(self, scenario: int, entry: int) -> str:
        """Of one entry, in words."""
        contract = next(each for each in reversed(self.contracts) if each.first_entry <= entry)
        own = np.argwhere(contract.entries_as_asked.reshape(contract.shape or 1) == entry)[0][: len(contract.shape)]
        index = [int(n) for n in (*np.unravel_index(scenario, self.scenarios.shape), *own)]
        words = [] if contract.name is None else [f"contract {contract.name!r}"]
        if index:
            place = self.layout(contract).place(index)
            words.append(f"{index} ({place})" if place else str(index))
        return " at ".join(words) or "the value"

    def misses(self) -> list[str]:
        """A sentence for each of the commonest causes, which names the first entries that it has struck."""
        counts = np.bincount(self._cause.ravel(), minlength=len(self._causes))
        words = list(self._causes)
        causes = [number for number in np.argsort(-counts, kind="stable").tolist() if number and counts[number]]
        sentences = []
        for number in causes[:_NAMED_CAUSES]:
            places = np.argwhere((self._cause == number).any(axis=2))
            names = [self._name(*place) for place in places[:_NAMED_SCENARIOS].tolist()]
            if len(places) > len(names):
                names.append(f"and {len(places) - len(names):,} more")
            sentences.append(f"For {'; '.join(names)}: {words[number].rstrip('.')}.")
        if len(causes) > _NAMED_CAUSES:
            sentences.append(f"Other entries have {len(causes) - _NAMED_CAUSES:,} further causes.")
        return sentences

    def _warn_of_misses(self, solver: str) -> None:
        missed = np.count_nonzero(self._cause)
        if missed:
            failed = np.count_nonzero(np.isnan(self.figures["value"]))
            what = f"{missed:,} of its {self._cause.size:,} numbers" + (
                f", of which {failed:,} are NaN" if failed else ""
            )
            _checks.warn(f"{solver} cannot vouch for {what}; `converged_entries` flags them. {' '.join(self.misses())}")

    def result(
        self, solver: str, run: Run, to_error: bool, is_a_book: bool, of_one: Callable[[Estimate, Contract], Result]
    ) -> Result | Book[Result]:
        """What the solver returns. ``of_one`` makes a contract's own result from the template."""
        self._warn_of_misses(solver)
        template = self._template(run, to_error)
        results = {contract.name: of_one(template, contract) for contract in self.contracts}
        return Book(results, template) if is_a_book else results[None]

    def _template(self, run: Run, to_error: bool) -> Estimate:
        """An estimate with all that is not about one entry."""
        return Estimate(
            value=0.0,
            stderr=0.0,
            variance=0.0,
            plain_variance=0.0,
            paths=self.paths,
            seed=run.seed,
            device=run.device_name,
            seconds=run.seconds,
            converged=not self._cause.any(),
            method=" or ".join(self.methods) or PLAIN,
            steps=self.steps,
            sampler="sobol" if "sobol" in self.samplers else "random",
            bias=0.0 if to_error else None,
            _scrambles=min(self.scrambles, default=Estimate._scrambles),  # noqa: SLF001
            _horizon=self.T,
            _notes=(*self.notes, *self.misses(), *run.whereabouts),
        )

    def estimate(self, template: Estimate, contract: Contract, is_flat: bool = False) -> Estimate:
        """A contract's own. If ``is_flat``, it is one list in which each entry's quantities follow one another."""
        entries = contract.entries_as_asked.ravel()
        shape = (-1,) if is_flat else self.scenarios.shape + contract.shape
        figures = {name: each[:, entries].ravel() for name, each in self.figures.items()}
        are_met = self._cause[:, entries].ravel() == 0
        biases = figures.pop("bias")
        estimate = replace(
            template,
            **{name: as_result(each, shape) for name, each in figures.items()},
            converged=bool(are_met.all()),
            _are_met=are_met,
            _layout=self.layout(contract),
        )
        if template.bias is None:
            return estimate
        rmse = as_result(np.hypot(figures["stderr"], biases), shape)
        return replace(estimate, bias=float(np.nan_to_num(biases, posinf=np.inf).max()), rmse=rmse, _biases=biases)
