"""A call runs its pilot paths once, and the values that its parts share cannot be changed."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import gpu_vr as vr
from gpu_vr import _checks
from gpu_vr.host.paths import Launcher
from gpu_vr.host.run import Purpose
from tests.support import chain_of

WELL = vr.SDE(lambda t, x: x - x**3, 0.7, -1.0, 1)
STOCK = vr.models.GBM(100, 0.05, 0.2, 1)


def call(x):
    return np.maximum(x - 0.5, 0)


CALLS = {
    "to an error": lambda: vr.expectation(WELL, call, rmse=0.01, seed=1),
    "with a method": lambda: vr.expectation(
        WELL, call, steps=16, stderr=0.01, method=vr.GradientCV(vr.SmoothMax(), paths=2000), seed=1
    ),
    "multilevel": lambda: vr.multilevel(WELL, call, rmse=0.01, seed=1),
    "a BSDE": lambda: vr.solve_bsde(WELL, lambda t, x, y, z: -y, call, rmse=0.01, seed=1),
    "stopping": lambda: vr.optimal_stopping(
        STOCK, lambda t, x: np.maximum(100 - x, 0), dates=[0.5, 1], discount=0.05, paths=2000, seed=1
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_has_one_pilot(name, monkeypatch):
    streams = []
    make = Launcher.__init__

    def recording(self, device, program, dtype, seed, stream, table=None):
        streams.append(stream)
        make(self, device, program, dtype, seed, stream, table)

    monkeypatch.setattr("gpu_vr._chain.pilot.Launcher", type("Recording", (Launcher,), {"__init__": recording}))
    CALLS[name]()
    assert streams == [Purpose.PILOT.stream()]


def test_problems_chains_and_runs_are_frozen():
    chain = chain_of(WELL, "euler", call, 4)
    with _checks.open_run(1, "cpu", "float64", None, None, None) as run:
        for value, field in [
            (chain, "next_x"),
            (chain.problem, "rate"),
            (chain.problem.model, "drift"),
            (run, "dtype"),
        ]:
            with pytest.raises(FrozenInstanceError):
                setattr(value, field, None)
