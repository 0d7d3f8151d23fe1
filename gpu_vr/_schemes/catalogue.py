"""The schemes that users can name. A new one is a file in this folder, and a line in this table."""

import functools

from gpu_vr import _checks
from gpu_vr._schemes.automatic import automatic
from gpu_vr._schemes.custom import Scheme, custom
from gpu_vr._schemes.euler import euler
from gpu_vr._schemes.implicit import implicit
from gpu_vr._schemes.milstein import milstein
from gpu_vr._schemes.stepper import Stepper
from gpu_vr._schemes.tamed import tamed
from gpu_vr._schemes.weak_taylor import weak_taylor2

_STEPPERS = (
    Stepper("euler", euler, "normal", is_explicit=True),
    Stepper("milstein", milstein, "normal", is_explicit=True),
    Stepper("weak_euler", euler, "two_point", is_explicit=True),
    Stepper("weak_taylor2", weak_taylor2, "three_point", order=2, is_explicit=True),
    Stepper("tamed", tamed, "normal", is_explicit=True),
    Stepper("implicit", implicit, "normal"),
    Stepper("auto", automatic, "normal"),
)
_BY_NAME = {stepper.name: stepper for stepper in _STEPPERS}


def as_stepper(scheme: str | Scheme) -> Stepper:
    """Check a user's ``scheme`` argument."""
    if callable(scheme):
        raise TypeError('a step function goes inside a Scheme: scheme=Scheme(step, noise="normal")')
    if isinstance(scheme, Scheme):
        return Stepper("custom", functools.partial(custom, scheme.step), scheme.noise, scheme.order)
    return _BY_NAME[_checks.choice("scheme", scheme, _BY_NAME)]
