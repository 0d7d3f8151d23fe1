"""Notice a traced function that draws random numbers. It runs once, so every path would get the same ones."""

import functools
import random
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpu_vr.host.errors import ModelError

_GENERATORS = np.random.Generator | np.random.RandomState | random.Random
# Code that uses one of these names makes a generator of its own.
_MAKERS = frozenset({"default_rng", "RandomState", "SystemRandom", "Random", "PCG64", "MT19937", "urandom"})
_ARITHMETIC_NAMES = frozenset(np.__all__ + dir(np.ndarray)) - {"matlib", "testing", "ma"} | {"abs", "len", "range"}
_MOST_OBJECTS = 500  # that are searched for generators, nearest first, so that large data does not slow tracing
_RUNS = 3  # a generator must move in each of so many, since another thread may be using it too


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType) -> frozenset[str]:
    """The global and attribute names that the code uses, and the functions defined inside it."""
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(code.co_names).union(*map(_names, inner))


def _is_library(value: object) -> bool:
    return (getattr(value, "__module__", None) or "").partition(".")[0] in ("numpy", "scipy", "pandas", "gpu_vr")


def _parts(value: Any, names: set[str]) -> list[Any]:
    """The objects that code can get from ``value`` in one step, if it uses ``names``. A function adds to those."""
    if isinstance(value, types.FunctionType):
        used = _names(value.__code__)
        names.update(used)
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        named = [value.__globals__[name] for name in sorted(used) if name in value.__globals__]
        return [*cells, *named, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [getattr(value, "__func__", None), value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        return list(items)[:_MOST_OBJECTS]
    attributes = getattr(value, "__dict__", {})
    if isinstance(value, types.ModuleType):  # its generators, but not its code
        return [attributes[name] for name in names & attributes.keys() if not callable(attributes[name])]
    methods = [member for name, member in vars(type(value)).items() if name in names or name == "__call__"]
    return [*attributes.values(), *methods]


def _reachable(function: object) -> Iterator[Any]:
    """The objects that the function can get at, breadth first. Libraries' own code is not searched."""
    waiting = deque([function])
    seen = set[int]()
    names = set[str]()
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.popleft()
        if id(value) in seen or isinstance(value, int | float | str | np.ndarray | type | None):
            continue
        seen.add(id(value))
        yield value
        definition = value if isinstance(value, types.FunctionType) else type(value)
        if not _is_library(definition):
            waiting.extend(_parts(value, names))
            continue
        # It may be a generator's method, or one of SciPy's distributions.
        owner = getattr(value, "__self__", None) or getattr(value, "random_state", None)
        if isinstance(owner, _GENERATORS):
            waiting.append(owner)


def _state(generator: Any) -> object:
    """A value that changes whenever the generator is drawn from."""
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if isinstance(generator, random.Random) or generator is random:
        return generator.getstate()
    state = generator.get_state(legacy=False)
    return [np.asarray(part).tobytes() for part in (*state["state"].values(), state["has_gauss"])]


def _is_arithmetic(value: Any) -> bool:
    """Whether it is NumPy, a container, or a function that names only its own globals and NumPy's functions.

    If a function can reach nothing else, the global generators need not be watched, which takes most of tracing's time.
    """
    if not isinstance(value, types.FunctionType):
        return value is np or isinstance(value, np.ufunc | list | tuple | dict)
    if _is_library(value):
        return value.__module__ == "gpu_vr.models"  # these close over checked numbers alone
    return all(name in _ARITHMETIC_NAMES or name in value.__globals__ for name in _names(value.__code__))


def refuse_draws(function: object, run: Callable[[], np.ndarray]) -> np.ndarray:
    """What ``run`` returns, unless ``function`` draws while it runs."""
    found = list(_reachable(function))
    own = [value for value in found if isinstance(value, types.FunctionType) and not _is_library(value)]
    used = set[str]().union(*(_names(value.__code__) for value in own))
    makes_a_generator = not used.isdisjoint(_MAKERS) or {"random", "seed"} <= used
    has_stateless_generator = any(isinstance(value, random.SystemRandom) for value in found)
    if not (makes_a_generator or has_stateless_generator):
        if "random" not in used and all(map(_is_arithmetic, found)):
            return run()
        generators = [np.random, random, *(value for value in found if isinstance(value, _GENERATORS))]
        for _ in range(_RUNS):
            before = [_state(generator) for generator in generators]
            result = run()
            if [_state(generator) for generator in generators] == before:
                return result
    raise ModelError(
        "it draws from np.random or random. It is traced once, so every path and step would get that one draw. Put "
        "noise in the diffusion, or use a Scheme's xi; for more draws a step, give the diffusion more columns. Numbers "
        "that are meant to be fixed can be drawn outside the function."
    )
