"""The public names and their arguments. ``python -m tests.released.names`` prints the record for a new release."""

import argparse
import inspect
import json
from unittest import mock

import numpy as np

import gpu_vr as vr

_OPERATORS = ("__call__", "__float__", "__getitem__", "__iter__")
_INTERNAL = ("is_flag", "nodes")  # a Parameter has these as every traced value does, and the manual names neither


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with no constructor of its own
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def _instances():
    """An object of each kind that users get or make, by the name that the manual gives it."""
    stock, basis = vr.models.GBM(1, 0, 0.2, 1), vr.Polynomial(1)
    estimate = vr.expectation(stock, np.abs, steps=1, paths=9, method=vr.GradientCV(basis, paths=9), device="cpu")
    levels = vr.multilevel(stock, np.abs, rmse=0.1, device="cpu")
    methods = (vr.RCV, vr.RRCV, vr.SRCV, vr.JointCV, vr.GradientCV, vr.MilsteinTretyakov)
    made = [stock, basis, vr.Piecewise(1, cells=2, box=(0, 1)), vr.Basis(abs), vr.Scheme(abs), vr.Strata(2)]
    made += [kind(basis, paths=9) for kind in methods]
    returned = [estimate, estimate.fitted, levels, levels.levels[0], vr.devices()[0], vr.NumericalError("")]
    returned.append(vr.solve_bsde(stock, 0, np.abs, steps=1, strata=vr.Strata(1), paths=9, device="cpu"))
    found = {type(value).__name__: value for value in made + returned}
    return found | _instances_since_format_2(stock)


def _instances_since_format_2(stock):
    spot = vr.Parameter(1.0, "spot")
    small = {"paths": 64, "seed": 1, "device": "cpu"}
    to_error = {"rmse": 0.1, "seed": 1, "device": "cpu"}
    return {
        "Barrier": vr.Barrier(1, lambda t, x: x),
        "Bounds": vr.optimal_stopping(stock, lambda t, x: x, dates=[1], upper_paths=2, inner_paths=2, **small),
        "Estimate after rmse": vr.expectation(stock, np.abs, **to_error),
        "Extremes": vr.Extremes(lambda x, low, high: high),
        "Greeks": vr.greeks(vr.models.GBM(spot, 0, 0.2, 1), np.abs, wrt=[spot], steps=1, **small),
        "Jumps": vr.Jumps(1, 1),
        "Parameter": spot,
        "Parameter of an array": vr.Parameter([1.0, 2.0]),
        "Path": vr.Path([1], lambda x, a: x),
        "SmoothMax": vr.SmoothMax(),
        "Solution after rmse": vr.solve_bsde(stock, 0, np.abs, **to_error),
        "Table": vr.Table([0, 1], [1, 2]),
    }


def _flags():
    """Read from the parser that ``python -m gpu_vr`` builds."""
    from gpu_vr.__main__ import main

    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=StopIteration) as parse:
        try:
            main([])
        except StopIteration:
            parser = parse.call_args.args[0]
    (commands,) = [action.choices for action in parser._actions if action.dest == "command"]
    parsers = {"gpu-vr": parser} | {f"gpu-vr {name}": command for name, command in commands.items()}
    return [f"{name} {flag}" for name, each in parsers.items() for flag in each._option_string_actions]


def record():
    """Each name, with its arguments as [name, kind, default] if it can be called, or else None."""
    found = dict.fromkeys(_flags())
    for module in (vr, vr.models):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _arguments(value) if callable(value) else None
    for kind, instance in _instances().items():
        for name in dir(instance):
            if name in _OPERATORS or not (name.startswith("_") or name in _INTERNAL):
                value = getattr(instance, name)
                found[f"{kind}.{name}"] = (
                    _arguments(value) if inspect.ismethod(value) and name not in _OPERATORS else None
                )
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record().items()) + "\n}")
