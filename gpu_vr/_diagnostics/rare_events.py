"""Parts of a chain's value that few paths reach: how much each could add, and roughly how often.

They may lie in the payoff, in the running reward, in the step, or in jumps that seldom come. A sample that has not met
one has a small error bar around a wrong mean, so ``_sampling/sample_size.py`` asks for enough paths to meet each.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import PILOT_PATHS, Pilot
from gpu_vr._chain.problem import Problem
from gpu_vr._chain.program import build_program
from gpu_vr._diagnostics.dormant_nodes import (
    ENOUGH_WOKEN,
    KINKS_AND_COMPARISONS,
    RARE_CHANCE,
    STEPS,
    STRETCHES,
    RareEvent,
    Search,
    StretchedStates,
    Waking,
    events_from,
    usual_value,
    woken_paths,
)
from gpu_vr._diagnostics.rare_endings import rare_endings
from gpu_vr._diagnostics.scales import scales_of
from gpu_vr._floats import ROUNDING, finite_or_zero
from gpu_vr._tracing.graph import (
    TIME,
    Node,
    apply,
    entries,
    evaluate,
    evaluate_all,
    inputs,
    parameter,
    substitute,
    walk,
)
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose

_STEP_SWITCHES = ("lt", "le", "and", "max", "min", "exp", *STEPS)  # the operations in a step that may be dormant
_PIECEWISE_RATIONAL = ("x", "add", "sub", "mul", "div", "neg", "max", "min")  # these alone make no narrow bump
_PATHS_ALONG = 1024  # of the pilot's, on which a step's switches are evaluated at every snapshot
_MOST_TRIALS = 4  # of single switches in a step, as each compiles a program
_ONE_SIDED = 0.1  # a switch that a smaller share of rough points cross may be dormant


def _in_x(roots: list[Node], operations: tuple[str, ...]) -> list[Node]:
    """The nodes with one of these operations that depend on x."""
    return [node for node in walk(roots) if node.op in operations and inputs([node], "x")]


def _model_has_switches(problem: Problem) -> bool:
    """Whether the user's functions have any in a step. A root's guard, and those of a scheme, do not count."""
    if problem.scheme.name == "custom":
        return True
    model = problem.model
    roots = [*model.drift, *model.diffusion, problem.rate, *problem.terms.contract_nodes()]
    if model.impulses:
        roots += model.impulses.size
    if model.jumps:
        roots += [model.jumps.rate, *model.jumps.size]
    under_roots = walk(node.args[0] for node in walk(roots) if node.op in ("sqrt", "power") and node.value is None)
    guarded = {node.args[0] for node in under_roots if node.op == "max" and node.value is None}

    def is_guard(node: Node) -> bool:
        return node.op == "max" and node.args[0] in guarded and node.args[1].value == 0

    return not all(map(is_guard, _in_x(roots, _STEP_SWITCHES)))


def may_have_rare_events(chain: Chain, thoroughly: bool = False) -> bool:
    """A guess that takes no paths: whether a jump of the step, or any switch of the payoff, is one-sided.

    ``thoroughly`` also suspects any curve in the payoff, and any switch of the model's own.
    """
    chain = chain.base
    problem = chain.problem
    paid = [*(problem.unconditioned or problem).payoff, *problem.running]
    if thoroughly:
        has_curves = any(node.op not in _PIECEWISE_RATIONAL for node in walk(paid) if node.value is None)
        if has_curves or _model_has_switches(problem):
            return True
    if chain.noise.for_jumps or not problem.terms.is_plain or _in_x([*chain.next_x, chain.log_factor], ("lt", "le")):
        return True
    switches = _in_x(paid, (*KINKS_AND_COMPARISONS, *STEPS))
    if not switches:
        return False
    if len(switches) > chain.outputs or any(node.op not in ("max", "min") for node in switches):
        return True
    takes_second = evaluate([apply("lt", *node.args) for node in switches], scales_of(chain).points) == 1
    shares = takes_second.mean(axis=1)
    return bool((np.minimum(shares, 1 - shares) < _ONE_SIDED).any())


class _PilotSearch:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot = pilot
        self.chain = pilot.chain
        self.problem = pilot.chain.problem
        self.states = pilot.final_states[:, :PILOT_PATHS]

    @cached_property
    def stretched(self) -> StretchedStates:
        return StretchedStates(self.states)

    def in_the_payoff(self) -> Iterator[RareEvent]:
        return Search(self.chain.payoff, self.chain.grid.T, self.stretched).events()

    def before_the_payoff(self) -> list[RareEvent]:
        found = self.in_the_running_reward(), self.in_the_jumps(), self.in_the_dated_draws(), self.in_the_step()
        return [*itertools.chain(*found), *rare_endings(self.pilot)]

    def in_the_dated_draws(self) -> Iterator[RareEvent]:
        """A random start or an impulse may have a rare branch. What it adds to the state is tried at T."""
        model = self.problem.model
        laws = [(model.random_start.z, model.random_start.x)] if model.random_start else []
        laws += [(model.impulses.z, model.impulses.size)] if model.impulses and model.impulses.z else []
        for z, moves in laws:
            draws = entries("x", len(z), len(self.states))
            moves = substitute(moves, z, draws)
            moved = [
                x + move - usual
                for x, move, usual in zip(model.x, moves, substitute(moves, draws, [0] * len(z)), strict=True)
            ]
            normals = np.random.default_rng(0).standard_normal((len(z), self.states.shape[1]))
            points = StretchedStates(np.vstack([self.states, normals]))
            paid = self._paid_at_T(moved)
            yield from Search(paid, self.chain.grid.T, points).events(among=walk(moves))

    def _paid_at_T(self, state: list[Node]) -> list[Node]:
        """The payoff in that state, with the running reward as if it were earned there all along."""
        model = self.problem.model
        paid = self.chain.payoff
        if not self.chain.derivatives:
            paid = [last + parameter(model.T) * rate for last, rate in zip(paid, self.problem.running, strict=True)]
        return substitute(paid, model.x, state)

    def in_the_running_reward(self) -> Iterator[RareEvent]:
        """It is searched halfway and in the last step, as if it were earned over all of T."""
        chain = self.chain
        if chain.derivatives or not inputs(self.problem.running, "x"):
            return
        earned = [rate * parameter(chain.grid.T) for rate in self.problem.running]
        for step in {chain.steps // 2, chain.steps - 1}:
            yield from Search(earned, chain.grid.times[step], self.stretched).events()

    def in_the_jumps(self) -> Iterator[RareEvent]:
        """Jumps that few paths make are an event whose chance is known. One at T gives its size."""
        model = self.problem.model
        jumps = model.jumps
        if jumps is None:
            return
        rng = np.random.default_rng(0)
        count = self.states.shape[1]
        known = {TIME: rng.uniform(0, model.T, count)} | {z: rng.standard_normal(count) for z in jumps.z}
        chance = float(np.nan_to_num(evaluate([jumps.rate], self.states, known)).mean()) * model.T
        if not 0 < chance < RARE_CHANCE:
            return
        before = self._paid_at_T(model.x)
        after = self._paid_at_T([x + size for x, size in zip(model.x, jumps.size, strict=True)])
        changes = evaluate(after, self.states, known) - evaluate(before, self.states, known)
        size = np.sqrt((np.nan_to_num(changes, posinf=0, neginf=0) ** 2).mean(axis=1))
        yield RareEvent(size, chance, chance)

    def in_the_step(self) -> Iterator[RareEvent]:
        """The effect of a switch in the drift, the diffusion, the discount or a contract only shows on whole paths."""
        chain = self.chain
        if not (chain.derivatives or self.problem.terms.inside or _model_has_switches(self.problem)):
            return
        switches = _in_x([*chain.next_x, chain.log_factor, *chain.reward], _STEP_SWITCHES)
        if not switches:
            return
        at_step_starts = self.pilot.states_from_start[:, :-1, :_PATHS_ALONG]
        along = evaluate_all(switches, at_step_starts, {TIME: self.pilot.times_from_start[:-1, None]})
        widest = self.stretched.by(STRETCHES[-1])
        far_out = evaluate_all(switches, widest, {TIME: np.resize(chain.grid.times, widest.shape[1])})
        dormant = {}
        for node in switches:
            usual = usual_value(node, along)
            if usual and len(woken_paths(node, usual, far_out)):
                dormant[node] = usual

        # The first few that are no mere kinks get a trial each, and the rest share one.
        alone = [node for node in dormant if node.op not in ("max", "min")][:_MOST_TRIALS]
        for node in alone:
            yield from events_from(self._with_more_noise({node: dormant.pop(node)}))
        if dormant:
            yield from events_from(self._with_more_noise(dormant))

    def _with_more_noise(self, asleep: dict[Node, Node]) -> Iterator[Waking]:
        """Run pairs of paths on the pilot's draws, enlarged. In the twin of each pair, these nodes never wake."""
        chain = self.chain
        run = self.pilot.run
        twin = entries("x", len(chain.path_state), len(chain.path_state))
        step = chain.advance(chain.path_state)
        twin_step = substitute(substitute(step, asleep, asleep.values()), chain.path_state, twin)
        both_values = chain.value(chain.path_state) + chain.value(twin)
        for stretch in STRETCHES[:-1]:
            factor = parameter(stretch)
            both_steps = substitute(step + twin_step, chain.noise.xi, [factor * draw for draw in chain.noise.xi])
            program = build_program(chain, chain.path_start * 2, both_steps, both_values)
            outputs = Sampler(program, run.dtype, run.seed, Purpose.PILOT.stream()).pilot(run, PILOT_PATHS)
            values, twin_values = np.split(outputs, 2)
            changes = np.nan_to_num(np.abs(values - twin_values), posinf=0)
            # A twin is no true path, and may be worth anything. No event changes a value by more than their range.
            changes = np.minimum(changes, np.ptp(finite_or_zero(values), axis=1, keepdims=True))
            is_woken = (changes > 10 * ROUNDING * np.abs(values)).any(axis=0)
            if np.count_nonzero(is_woken) >= ENOUGH_WOKEN:
                yield Waking(stretch, is_woken.mean(), changes[:, is_woken].mean(axis=1))


def rare_events(pilot: Pilot) -> list[RareEvent]:
    """Those of the pilot's chain."""
    if pilot.final_states.shape[1] < pilot.paths // 2:  # most paths fail, and the run will say so
        return []
    search = _PilotSearch(pilot)
    with np.errstate(all="ignore"):
        return [*search.in_the_payoff(), *search.before_the_payoff()]


def _may_have_a_window(problem: Problem) -> bool:
    """One kink in each value makes only a tail, and noise that has been integrated out leaves no narrow window."""
    if problem.unconditioned:
        return False
    has_curves = any(
        node.op not in (*_PIECEWISE_RATIONAL, "variable") for node in walk(problem.payoff) if node.value is None
    )
    return has_curves or any(len(_in_x([value], ("max", "min"))) > 1 for value in problem.payoff)


def may_have_events_beside_tails(problem: Problem) -> bool:
    """By the graphs alone."""
    has_other_draws = problem.model.jumps or problem.model.random_start or problem.draws_of_an_impulse
    in_steps = has_other_draws or problem.terms.inside or _model_has_switches(problem)
    return bool(in_steps or inputs(problem.running, "x") or _may_have_a_window(problem))


def events_beside_tails(pilot: Pilot) -> list[RareEvent]:
    """Those that wider draws along the whole path would not show: narrow windows, jumps, and switches in a step."""
    problem = pilot.chain.problem
    if not may_have_events_beside_tails(problem) or pilot.final_states.shape[1] < pilot.paths // 2:
        return []
    search = _PilotSearch(pilot)
    with np.errstate(all="ignore"):
        windows = [event for event in search.in_the_payoff() if not event.likely] if _may_have_a_window(problem) else []
        return [*windows, *search.before_the_payoff()]


def _in_price_columns(chain: Chain, values: np.ndarray) -> np.ndarray:
    result = np.zeros(chain.outputs, values.dtype)
    result[chain.price_columns()] = values
    return result


def for_outputs_of(chain: Chain, events: list[RareEvent]) -> list[RareEvent]:
    """Events that were found for a price, as events of the chain that also has its Greeks. They add to no Greek."""
    if not chain.has_price_and_greeks:
        return events
    return [event._replace(size=_in_price_columns(chain, event.size)) for event in events]


def _random_entries(chain: Chain) -> set[int]:
    """The entries of the state that a draw can reach."""
    order = walk(chain.next_x)
    found: set[int] = set()
    while True:
        random: set[Node] = set()
        for node in order:
            if node.op == "xi" or (node.op == "x" and node.index in found) or not random.isdisjoint(node.args):
                random.add(node)
        reached = {i for i, node in enumerate(chain.next_x) if node in random}
        if reached == found:
            return found
        found = reached


def random_outputs(chain: Chain) -> np.ndarray:
    """Flags for the outputs that a draw can reach. Beside a price, no Greek is flagged."""
    if chain.has_price_and_greeks:
        return _in_price_columns(chain, random_outputs(chain.base))
    random = _random_entries(chain)
    read = [
        inputs([payoff, reward, chain.decay], "x") for payoff, reward in zip(chain.payoff, chain.reward, strict=True)
    ]
    return np.array([not random.isdisjoint(entries_read) for entries_read in read])
