"""The ``method`` argument: checking it, telling it from others in a checkpoint, and turning it into a fit."""

from dataclasses import replace
from typing import Literal, NamedTuple

from gpu_vr import _checks
from gpu_vr._bases.basis import hashable_functions
from gpu_vr._bases.context import Context
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import Pilot
from gpu_vr._chain.problem import Problem
from gpu_vr._greeks.adjoint import AdjointChain
from gpu_vr._greeks.sensitivities import Sensitivities
from gpu_vr._methods.auto import Budget, choose
from gpu_vr._methods.fitted import Fit, Fitted, fit_of, signature, train
from gpu_vr._methods.method import Method
from gpu_vr._model.grid import TimeGrid
from gpu_vr._results.estimate import PLAIN

Request = Method | Fit | Literal["auto"] | None


class VarianceReduction(NamedTuple):
    """What a request came to, and that in words."""

    fit: Fit | None
    name: str

    @property
    def fitted(self) -> Fitted | None:
        return Fitted(self.fit) if self.fit else None


NO_REDUCTION = VarianceReduction(None, PLAIN)


def check_method(method: object) -> Request:
    if isinstance(method, Fitted):
        return fit_of(method)
    if method is None or isinstance(method, Method):
        return method
    if isinstance(method, str) and method.strip().lower() == "auto":
        return "auto"
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        'method must be None, "auto", an earlier estimate.fitted, or a method with its basis, such as '
        f"GradientCV(Polynomial(2), paths=20_000); not {method!r}"
    )


def describe_method(request: Request, problem: Problem) -> object:
    """What tells one method from another in a checkpoint."""
    if isinstance(request, Fit):
        return str(request), request.table
    if isinstance(request, Method):
        return repr(request), hashable_functions(request.basis, problem)
    return request


def prepare(chain: Chain, pilot: Pilot, request: Request, budget: Budget) -> VarianceReduction:
    """Choose and train, as far as the request leaves that to do."""
    if request is None:
        return NO_REDUCTION
    if isinstance(request, Fit):
        return VarianceReduction(request, request.name)
    if isinstance(request, Method):
        fit = train(Context(chain, pilot), request)
        return VarianceReduction(fit, fit.name)
    if isinstance(chain, AdjointChain):
        return VarianceReduction(None, "auto chose plain Monte Carlo, since an adjoint sweep takes no control variate")
    return VarianceReduction(*choose(Context(chain, pilot), budget))


def suited_to(request: Request, sensitivities: Sensitivities, grid: TimeGrid) -> Sensitivities:
    """A fit from before version 0.3 has no place for the weight that damps tangents near an absorbing edge."""
    if not isinstance(request, Fit) or request.signature == signature(sensitivities.chain(grid)):
        return sensitivities
    undamped = replace(sensitivities, damps_edges=False, _built={})
    if request.signature != signature(undamped.chain(grid)):
        return sensitivities
    _checks.warn(
        "this fit was trained without the weight for an absorbing edge, so the derivatives may be off by more than "
        "their error bars if paths reach that edge. Pass the method itself to train again."
    )
    return undamped
