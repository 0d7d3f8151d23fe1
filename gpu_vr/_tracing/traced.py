"""Symbolic arrays: what a user's NumPy-style function is called on."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpu_vr._tracing.graph import ZERO, Node, apply, evaluate, parameter
from gpu_vr._tracing.interp import interpolator
from gpu_vr._tracing.labels import align, is_pandas, is_tracing, order_for
from gpu_vr._tracing.ufuncs import ARITHMETIC, PREDICATES, UFUNCS
from gpu_vr._tracing.variables import bound, differentiated, swept, variables_in
from gpu_vr.host.errors import ModelError

USE_TABLE = (
    'For data on a grid use gpu_vr.Table, as in Table(times, values, kind="previous")(t) or Table((times, levels), '
    "values)(t, x)."
)
_as_in_format_1 = ContextVar("as_in_format_1", default=False)


@contextlib.contextmanager
def as_in_format_1() -> Iterator[None]:
    """Trace ``np.interp`` as a sum of ramps: checkpoints of that format know their problem by such graphs."""
    token = _as_in_format_1.set(True)
    try:
        yield
    finally:
        _as_in_format_1.reset(token)


def holds_traced(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_traced, value))
    return isinstance(value, Traced) or (isinstance(value, np.ndarray) and value.dtype == object)


def nodes_of(value: Any, zero_is_structure: bool = True) -> np.ndarray:
    """Anything array-like, as an array of nodes.

    Numbers become parameters. A zero becomes the literal 0, which drops out of the generated code, if
    ``zero_is_structure`` or if it stands in a matrix.
    """
    if isinstance(value, Traced):
        return value.nodes
    if isinstance(value, list | tuple) and value:
        parts = [nodes_of(item, zero_is_structure) for item in value]
        if len({part.shape for part in parts}) > 1:
            shapes = [part.shape for part in parts]
            raise ModelError(
                f"a list mixes entries of shapes {shapes}. Join them with np.hstack, or use *x in the list."
            )
        return np.stack(parts)
    array = np.asarray(align(value))
    if array.dtype.kind not in "biufO":
        raise ModelError(f"{value!r} is not a real number or an array of them")
    if array.ndim > 1:
        zero_is_structure = True

    def lift(item: Any) -> Node:
        if isinstance(item, Node):
            return item
        if isinstance(item, Traced):
            return item.nodes.item()
        if item is None:
            raise ModelError("None stands where a number is needed. Is a `return` missing?")
        return ZERO if zero_is_structure and item == 0 else parameter(item)

    return elementwise(lift, array)


def elementwise(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function of single nodes to arrays, which broadcast. The result is an array of objects."""
    with np.errstate(all="ignore"):  # constants are folded inside NumPy's loop, which would report their flags
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def traced(nodes: Any, is_flag: bool = False) -> "Traced":
    """Wrap nodes as a value that NumPy's functions accept. ``is_flag`` marks truth values."""
    nodes = np.asarray(nodes, object)
    return TracedArray(nodes, is_flag) if nodes.ndim else Traced(nodes, is_flag)


def _reduction(name: str, value: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> "Traced":
    folded = np.frompyfunc(UFUNCS[name], 2, 1, identity=None).reduce(nodes_of(value), axis, keepdims=keepdims)
    return traced(folded, name in PREDICATES)


def _mean(value: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> "Traced":
    sums = np.sum(value, axis, keepdims=keepdims)
    return sums * (sums.size / value.size)


def _var(value: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> "Traced":
    sums = np.sum((value - _mean(value, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return sums / (value.size / sums.size - ddof)


def _norm(value: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> "Traced":
    if ord not in (None, "fro") and value.ndim > 1 and not isinstance(axis, int):
        raise ModelError("of the matrix norms, only Frobenius's can be traced")
    if ord in (np.inf, -np.inf):
        return _reduction("maximum" if ord > 0 else "minimum", abs(value), axis, keepdims=keepdims)
    power = 2 if ord in (None, "fro") else ord
    if power % 2:
        value = abs(value)
    return np.sum(value**power, axis, keepdims=keepdims) ** (1 / power)


def _clip(value: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    value = traced(nodes_of(value))
    for end, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        if end is not None:
            value = limit(value, end)
    return value


def _where(*operands: Any) -> "Traced":
    if len(operands) != 3:
        raise ModelError("np.where needs all three arguments on a traced value: np.where(condition, a, b)")
    return traced(elementwise(partial(apply, "where"), *map(nodes_of, operands)))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(condition, choice, result)
    return result


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: float | None = None) -> Any:
    if _as_in_format_1.get():
        return _ramps(x, xp, fp)
    # Knots and values go by position, whatever their labels are.
    knots = nodes_of(np.asarray(xp) if is_pandas(xp) else xp)
    values = nodes_of(np.asarray(fp) if is_pandas(fp) else fp)
    if knots.ndim != 1 or values.ndim != 1:
        raise ModelError(f"np.interp takes knots and values of one dimension. {USE_TABLE}")
    left = None if left is None else nodes_of(left).item()
    right = None if right is None else nodes_of(right).item()
    interpolate = interpolator(list(knots), list(values), left, right, period)
    return traced(elementwise(interpolate, nodes_of(x)))


def _ramps(value: Any, xp: Any, fp: Any) -> Any:
    """``np.interp`` as the first value plus a ramp for each interval."""
    knots = np.asarray(xp)
    values = list(fp)
    result = value * 0 + values[0]
    for start, end, at_start, at_end in zip(knots[:-1], knots[1:], values[:-1], values[1:], strict=True):
        slope = (at_end - at_start) / (end - start)
        result = result + (_clip(value, start, end) - start) * slope
    return result


def _sort(value: Any, axis: int = -1) -> "Traced":
    """Sort by an odd-even network, whose comparisons do not depend on the values."""
    rows = list(np.moveaxis(value, axis, 0))
    for sweep in range(len(rows)):
        for n in range(sweep % 2, len(rows) - 1, 2):
            a, b = rows[n : n + 2]
            rows[n] = np.minimum(a, b)
            rows[n + 1] = np.maximum(a, b)
    return traced(np.moveaxis(nodes_of(rows), 0, axis))


def _filled(value: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> "Traced":
    return traced(np.broadcast_to(nodes_of(fill_value), value.shape if shape is None else shape).copy())


def _on_nodes(function: Callable[..., Any], operands: int, *args: Any, **kwargs: Any) -> Any:
    """Call a NumPy function that only moves, adds and multiplies entries, on arrays of nodes.

    The first ``operands`` of its arguments are arrays, or the subscripts of ``np.einsum``.
    """
    kwargs.pop("dtype", None)
    arrays = [arg if isinstance(arg, str) else nodes_of(align(arg, function is np.dot)) for arg in args[:operands]]
    result = function(*arrays, *args[operands:], **kwargs)
    if isinstance(result, list | tuple):
        return [traced(part) for part in result]
    # An array of nodes is not copied, so that a view stays a view.
    is_nodes = isinstance(result, np.ndarray) and all(isinstance(item, Node) for item in result.flat)
    return traced(result if is_nodes else nodes_of(result))


def _join(function: Callable[..., Any], arrays: Any, *args: Any, **kwargs: Any) -> "Traced":
    return traced(function([nodes_of(array) for array in arrays], *args, **kwargs))


# What stands in for each NumPy function that is not elementwise.
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.max, np.amax), partial(_reduction, "maximum")),
    **dict.fromkeys((np.min, np.amin), partial(_reduction, "minimum")),
    np.any: partial(_reduction, "logical_or"),
    np.all: partial(_reduction, "logical_and"),
    np.mean: _mean,
    np.var: _var,
    np.std: lambda *args, **kwargs: _var(*args, **kwargs) ** 0.5,
    np.average: lambda a, weights=None: _mean(a) if weights is None else np.dot(a, weights) / np.sum(weights),
    np.linalg.norm: _norm,
    np.clip: _clip,
    np.where: _where,
    np.select: _select,
    np.interp: _interp,
    np.sort: _sort,
    np.full_like: _filled,
    np.ones_like: partial(_filled, fill_value=1),
    **dict.fromkeys((np.zeros_like, np.empty_like), partial(_filled, fill_value=0)),
    **{function: lambda value, function=function: function(value.nodes) for function in (np.shape, np.ndim, np.size)},
    **{function: partial(_join, function) for function in (np.stack, np.concatenate, np.hstack, np.vstack)},
    np.column_stack: partial(_join, np.column_stack),
    np.einsum: partial(_on_nodes, np.einsum, 32),
}
for _operands, _names in (
    (1, "sum prod cumsum cumprod diff trace roll flip reshape ravel transpose swapaxes moveaxis squeeze expand_dims"),
    (1, "atleast_1d atleast_2d broadcast_to tile repeat take delete split diag diagonal tril triu copy"),
    (2, "dot inner outer tensordot kron cross append"),
):
    _FUNCTIONS |= {getattr(np, name): partial(_on_nodes, getattr(np, name), _operands) for name in _names.split()}
_METHODS = "sum prod mean var std max min any all clip cumsum cumprod dot ravel squeeze copy repeat take trace"


class Traced(NDArrayOperatorsMixin):
    """A symbolic scalar. It is no sequence, so that ``np.array([a, b])`` keeps it whole."""

    __pandas_priority__ = 10_000

    def __init__(self, nodes: np.ndarray, is_flag: bool = False) -> None:
        self.nodes = nodes
        self.is_flag = is_flag
        self.shape = nodes.shape
        self.ndim = nodes.ndim
        self.size = nodes.size
        self.dtype = np.dtype(float)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None, **kwargs: Any) -> Any:
        name = ufunc.__name__
        operands = tuple(align(value, per_entry=self.ndim == 1) for value in operands)
        if name == "add" and method == "__call__" and all(getattr(value, "is_flag", False) for value in operands):
            name = "logical_or"  # as NumPy adds booleans
        if name == "matmul":
            result = _on_nodes(np.matmul, 2, *operands)
        elif name not in UFUNCS or method not in ("__call__", "reduce", "outer") or (kwargs and method != "reduce"):
            _unsupported(name if method == "__call__" else f"{name}.{method}")
        elif method == "reduce":
            result = _reduction(name, *operands, **{"axis": 0, **kwargs})
        else:
            arrays = [nodes_of(operand, zero_is_structure=name not in ARITHMETIC) for operand in operands]
            if method == "outer":
                arrays[0] = arrays[0].reshape(arrays[0].shape + (1,) * arrays[1].ndim)
            result = traced(elementwise(UFUNCS[name], *arrays), name in PREDICATES)
        if out is None or np.ndim(out[0]) == 0:
            return result
        if not isinstance(out[0], TracedArray):
            raise ModelError("a traced value cannot be stored in an array of floats. Write a = a + b, not a += b.")
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in _FUNCTIONS:
            _unsupported(function.__name__)
        return _FUNCTIONS[function](*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        """NumPy's methods. On arrays of objects, NumPy also looks for ``exp`` and the like as methods."""
        if name in _METHODS.split() or (name in UFUNCS and hasattr(np, name)):
            function = getattr(np, name)
            return partial(_FUNCTIONS.get(function, function), self)
        raise AttributeError(f"a traced value has no attribute {name!r}")

    @property
    def T(self) -> "Traced":
        return traced(self.nodes.T)

    def reshape(self, *shape: Any) -> "Traced":
        return traced(self.nodes.reshape(*shape))

    def flatten(self) -> "Traced":
        return traced(self.nodes.flatten())

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        if kind == "b":
            return self != 0
        return traced(self.nodes) if kind == "f" or self.is_flag else np.trunc(self)

    @property
    def _is_constant(self) -> bool:
        return all(node.value is not None for node in bound(self.nodes.flat))

    @property
    def value(self) -> Any:
        """The number or the array that this is, if it depends on parameters alone."""
        if not self._is_constant:
            raise ModelError("this traced value differs from path to path, so it has no .value")
        self._refuse_if_swept()
        values = evaluate(list(self.nodes.flat), []).reshape(self.shape)
        return values if self.ndim else float(values)

    def _refuse_if_swept(self) -> None:
        if is_tracing() and swept() and not swept().isdisjoint(variables_in(self.nodes.flat)):
            raise ModelError(
                "a Parameter that scenarios sweeps has no one value, so Python's `if`, max(), float() and .value "
                "cannot take it. Use np.where, np.maximum and NumPy's other functions on the Parameter itself."
            )

    def __bool__(self) -> bool:
        if self._is_constant:
            return bool(self.value)
        raise ModelError(
            "Python's `if`, `and`, `or`, max() or min() met a traced value, which differs from path to path. Use "
            "np.where(condition, a, b), & and |, np.maximum or np.minimum; and np.stack([...]) to build an array."
        )

    def __float__(self) -> float:
        variables = variables_in(self.nodes.flat)
        if variables and self._is_constant:
            self._refuse_if_swept()
            if is_tracing() and variables.isdisjoint(differentiated()):
                return float(self.value)
            raise ModelError(
                "a Parameter was turned into a Python float, which would lose its derivative. Use NumPy's functions "
                "(np.exp, not math.exp) and lists, or .value for the plain number."
            )
        raise ModelError(
            "a traced value was turned into a Python float, by math.exp or another math function, by float(), or by "
            "being stored in an array of floats. Use NumPy's functions (np.exp, np.sqrt, ...), and return a list."
        )

    def __index__(self) -> NoReturn:
        raise ModelError(f"a traced value was used as an integer or an index. {USE_TABLE}")

    def __repr__(self) -> str:
        if self._is_constant:
            return f"<traced constant {np.array2string(np.asarray(self.value), threshold=8)}>"
        return f"<traced value of shape {self.shape}>"


class TracedArray(Traced):
    """A symbolic array, which can be indexed and assigned to."""

    def __len__(self) -> int:
        return len(self.nodes)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """An array of traced scalars. pandas's ``dot`` goes by position, so there it follows the caller's labels."""
        result = elementwise(traced, self.nodes, np.array(self.is_flag))
        caller = sys._getframe(1)  # noqa: SLF001
        owner: Any = caller.f_locals.get("self") if caller.f_code.co_name == "dot" else None
        if is_pandas(owner) and len(self) == owner.shape[-1]:
            order = order_for(owner)
            if order:
                result = result[np.argsort(order)]
        return result if dtype is None else result.astype(dtype)

    def __iter__(self) -> Iterator[Traced]:
        return (self[n] for n in range(len(self)))

    def __getitem__(self, key: Any) -> Traced:
        if isinstance(key, Traced):
            raise ModelError(f"a traced mask or index differs between paths. Use np.where(mask, x, 0). {USE_TABLE}")
        return traced(self.nodes[key], self.is_flag)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Traced) and key.is_flag:
            value = _where(key, value, self)
            key = ...
        nodes = nodes_of(value)
        self.nodes[key] = nodes if nodes.ndim else nodes.item()


def _unsupported(name: str) -> NoReturn:
    if name in ("searchsorted", "digitize", "choose"):
        raise ModelError(f"{name} cannot be traced. {USE_TABLE}")
    raise ModelError(
        f"{name} cannot be traced in this form. Write it with arithmetic, elementary functions, np.where, np.maximum "
        "and sums; docs/models.md lists what works."
    )
