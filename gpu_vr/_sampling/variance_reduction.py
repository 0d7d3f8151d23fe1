"""The ``method`` argument: checking it, telling it from others in a checkpoint, and turning it into a fit."""

from typing import Literal, NamedTuple

from gpu_vr._bases.basis import family_of
from gpu_vr._bases.features import Setting
from gpu_vr._chain.chain import Chain
from gpu_vr._greeks.adjoint import SweptChain
from gpu_vr._methods.auto import Budget, choose
from gpu_vr._methods.fitted import Fit, Fitted, fit_of, train
from gpu_vr._methods.method import Method
from gpu_vr._results.estimate import PLAIN
from gpu_vr._tracing.packing import pack_graph
from gpu_vr.host.run import Run

Request = Method | Fit | Literal["auto"] | None


class Reduction(NamedTuple):
    """What a request came to, and that in words."""

    fit: Fit | None
    name: str

    @property
    def fitted(self) -> Fitted | None:
        return Fitted(self.fit) if self.fit else None


def check_method(method: object) -> Request:
    if isinstance(method, Fitted):
        return fit_of(method)
    if method is None or isinstance(method, Method):
        return method
    if isinstance(method, str) and method.strip().lower() == "auto":
        return "auto"
    raise (ValueError if isinstance(method, str) else TypeError)(
        'method must be None, "auto", an earlier estimate.fitted, or a method with its basis, such as '
        f"GradientCV(Polynomial(2), paths=20_000); not {method!r}"
    )


def describe_method(run: Run, chain: Chain, request: Request) -> object:
    """What tells one method from another in a checkpoint."""
    if isinstance(request, Fit):
        return str(request), request.table
    if isinstance(request, Method):
        own = family_of(request.basis).own(Setting(chain, run))
        return repr(request), [list(pack_graph(nodes).values()) for nodes in own]
    return request


def prepare(run: Run, chain: Chain, request: Request, budget: Budget) -> Reduction:
    """Choose and train, as far as the request leaves that to do."""
    if request == "auto" and isinstance(chain, SweptChain):
        return Reduction(None, "auto chose plain Monte Carlo, since an adjoint sweep takes no control variate")
    if request == "auto":
        return Reduction(*choose(run, chain, budget))
    fit = train(run, chain, request) if isinstance(request, Method) else request
    return Reduction(fit, fit.name if fit else PLAIN)
