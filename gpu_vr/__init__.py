"""GPU-first Monte Carlo for stochastic differential equations, with regression-based variance reduction.

The names here, and those in ``gpu_vr.models``, are the whole public interface.
"""

from gpu_vr import models
from gpu_vr._bases.basis import Basis, Piecewise, Polynomial, SmoothMax
from gpu_vr._bases.strata import Strata
from gpu_vr._load import load
from gpu_vr._methods.gradient import GradientCV
from gpu_vr._methods.joint import JointCV
from gpu_vr._methods.milstein_tretyakov import MilsteinTretyakov
from gpu_vr._methods.rcv import RCV
from gpu_vr._methods.rrcv import RRCV
from gpu_vr._methods.srcv import SRCV
from gpu_vr._model.contracts import At, Barrier, Extremes, Path
from gpu_vr._model.impulses import Impulses
from gpu_vr._model.jumps import Jumps
from gpu_vr._model.random_start import Random
from gpu_vr._model.sde import SDE
from gpu_vr._results.book import Book
from gpu_vr._results.bounds import Bounds
from gpu_vr._results.distribution import Distribution
from gpu_vr._results.estimate import Estimate
from gpu_vr._results.greeks import Greeks
from gpu_vr._results.levels import MultilevelEstimate
from gpu_vr._results.solution import Solution
from gpu_vr._schemes.custom import Scheme
from gpu_vr._solvers.bsde import solve_bsde
from gpu_vr._solvers.delta import delta
from gpu_vr._solvers.distribution import distribution
from gpu_vr._solvers.expectation import expectation
from gpu_vr._solvers.greeks import greeks
from gpu_vr._solvers.multilevel import multilevel
from gpu_vr._solvers.optimal_stopping import optimal_stopping
from gpu_vr._solvers.simulate import simulate
from gpu_vr._tracing.parameter import Parameter
from gpu_vr._tracing.table import Table
from gpu_vr.host.discovery import devices
from gpu_vr.host.errors import DeviceError, ModelError, NumericalError

__version__ = "0.3.0"

__all__ = [
    "At",
    "Barrier",
    "Basis",
    "Book",
    "Bounds",
    "DeviceError",
    "Distribution",
    "Estimate",
    "Extremes",
    "GradientCV",
    "Greeks",
    "Impulses",
    "JointCV",
    "Jumps",
    "MilsteinTretyakov",
    "ModelError",
    "MultilevelEstimate",
    "NumericalError",
    "Parameter",
    "Path",
    "Piecewise",
    "Polynomial",
    "RCV",
    "RRCV",
    "Random",
    "SDE",
    "SRCV",
    "Scheme",
    "SmoothMax",
    "Solution",
    "Strata",
    "Table",
    "delta",
    "devices",
    "distribution",
    "expectation",
    "greeks",
    "load",
    "models",
    "multilevel",
    "optimal_stopping",
    "simulate",
    "solve_bsde",
]
