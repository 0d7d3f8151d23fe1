"""What all the bases for one BSDE share: the pilot, the axes that the splines lie along, and any further functions."""

from functools import cached_property

import numpy as np

from gpu_vr._bases.basis import Basis, family_of
from gpu_vr._bases.pilot_statistics import EARLY_TIMES, PilotStatistics, pilot_for_splines
from gpu_vr._bsde.problem import Bsde
from gpu_vr._chain.chain import discretise
from gpu_vr._chain.pilot import PILOT_STEPS
from gpu_vr._chain.problem import FAILED_PATHS
from gpu_vr._chain.program import AnyGridProgram
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.calculus import partial
from gpu_vr._tracing.graph import walk
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.run import Run


def _pilot_grid(first: TimeGrid) -> TimeGrid:
    """It has very short steps at the start, for the snapshots, and at the end, which sets the sharpest smoothing.

    So it is always uneven, and programs that are built on it can serve any grid.
    """
    short_steps = np.append(EARLY_TIMES, 1 - EARLY_TIMES.min())
    return first.halved(first.halvings_to(PILOT_STEPS)).with_dates(first.T * short_steps)


class BsdeBasis:
    """``given`` is the user's own basis, whose functions join the splines."""

    def __init__(self, run: Run, bsde: Bsde, first: TimeGrid, given: Basis | None) -> None:
        self.run = run
        self.bsde = bsde
        chain = discretise(bsde.without_driver, _pilot_grid(first))
        self.chain = chain
        own_series = {node for node in walk(chain.next_x) if node.op == "series"} - {chain.grid.dt, chain.grid.end}
        self.serves_any_grid = not own_series  # an exact linear step has some, so its programs are built for each grid
        self.forward = AnyGridProgram(chain, chain.start, chain.next_x, chain.x)
        self.pilot = pilot_for_splines(run, chain, self.forward.on(chain.grid))
        self.statistics = PilotStatistics(self.pilot)

        context = self.statistics.context
        if not np.isfinite(context.at_maturity([bsde.terminal])).all():
            raise NumericalError(f"the terminal condition is NaN or infinite on pilot paths. {FAILED_PATHS}")
        self.axes, self.further_functions = self.statistics.axes_and_payoff([bsde.terminal, bsde.driver])
        if given is not None:
            features = family_of(given).features(context)
            if features.cells > 1:
                raise ValueError(
                    "basis cannot have cells here, as z is its gradient. Leave Piecewise out, or use strata."
                )
            self.further_functions += features.sets[0]

    @cached_property
    def longest_final_z(self) -> float:
        """Over the pilot paths, from the terminal condition."""
        _, *z = self.bsde.y_and_z(self.bsde.terminal)
        lengths = np.linalg.norm(self.statistics.context.at_maturity(z), axis=0)
        return float(np.nan_to_num(lengths, posinf=0).max())

    @property
    def rate_in_y(self) -> float:
        """The mean size of the driver's slope in y, over the same paths."""
        bsde = self.bsde
        slope = bsde.at(partial([bsde.driver], bsde.unknowns[0]), bsde.y_and_z(bsde.terminal))
        return float(np.nan_to_num(np.abs(self.statistics.context.at_maturity(slope)), posinf=0).mean())
