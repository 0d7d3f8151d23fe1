"""Notice a traced function that draws random numbers. It runs once, so every path would get the same ones."""

import functools
import random
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpu_vr.host.errors import ModelError

_MAKERS = frozenset({"default_rng", "RandomState", "SystemRandom", "Random", "PCG64", "MT19937", "urandom"})
_MOST_OBJECTS = 500  # to search for generators, nearest first
_RUNS = 3  # that must all move a generator, since another thread may be using it too


def _names(code: types.CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _is_library(value: object) -> bool:
    return (getattr(value, "__module__", None) or "").partition(".")[0] in ("numpy", "scipy", "pandas", "gpu_vr")


def _parts(value: Any, names: set[str]) -> list[Any]:
    """What code that holds ``value``, and that uses ``names``, could reach next."""
    if isinstance(value, types.FunctionType):
        names |= (used := _names(value.__code__))
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        named = [value.__globals__[name] for name in sorted(used) if name in value.__globals__]
        return [*cells, *named, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [getattr(value, "__func__", None), value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, list | tuple | dict):
        return list(value.values() if isinstance(value, dict) else value)[:_MOST_OBJECTS]
    attributes = getattr(value, "__dict__", {})
    if isinstance(value, types.ModuleType):  # its generators, but not its code
        return [attributes[name] for name in names & attributes.keys() if not callable(attributes[name])]
    methods = [member for name, member in vars(type(value)).items() if name in names or name == "__call__"]
    return [*attributes.values(), *methods]


def _reachable(function: object) -> Iterator[Any]:
    waiting = deque([function])
    seen = set[int]()
    names = set[str]()
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.popleft()
        if id(value) in seen or isinstance(value, int | float | str | np.ndarray | type | None):
            continue
        seen.add(id(value))
        yield value
        if not (_is_library(value) if isinstance(value, types.FunctionType) else _is_library(type(value))):
            waiting.extend(_parts(value, names))
        elif isinstance(owner := getattr(value, "__self__", None) or getattr(value, "random_state", None), _GENERATORS):
            waiting.append(owner)


_GENERATORS = np.random.Generator | np.random.RandomState | random.Random


def _state(generator: Any) -> object:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if isinstance(generator, random.Random) or generator is random:
        return generator.getstate()
    state = generator.get_state(legacy=False)
    return [np.asarray(part).tobytes() for part in (*state["state"].values(), state["has_gauss"])]


def refuse_draws(function: object, run: Callable[[], np.ndarray]) -> np.ndarray:
    """What ``run`` returns, unless ``function`` draws while it runs."""
    found = list(_reachable(function))
    own = [value for value in found if isinstance(value, types.FunctionType) and not _is_library(value)]
    used = set[str]().union(*(_names(value.__code__) for value in own))
    makes_one = used & _MAKERS or {"random", "seed"} <= used or any(isinstance(v, random.SystemRandom) for v in found)
    generators = [np.random, random, *(value for value in found if isinstance(value, _GENERATORS))]
    for _ in range(0 if makes_one else _RUNS):
        before = list(map(_state, generators))
        result = run()
        if list(map(_state, generators)) == before:
            return result
    raise ModelError(
        "it draws from np.random or random. It is traced once, so every path and step would get that one draw. Put "
        "noise in the diffusion, or use a Scheme's xi; for more draws a step, give the diffusion more columns. Numbers "
        "that are meant to be fixed can be drawn outside the function."
    )
