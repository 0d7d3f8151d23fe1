"""Print generated functions as CUDA C++, and join them to a hand-written kernel.

The result is one string with no ``#include``, because CuPy's cache ignores included files.
"""

import math
import re
from pathlib import Path

from gpu_vr.kernels.interface import (
    BLOCK,
    CHUNK,
    GATHERS,
    INPUTS,
    PANEL,
    ROWS_PER_THREAD,
    TILE,
    Bound,
    Descent,
    Draw,
    Listing,
    Moment,
    Source,
)
from gpu_vr.kernels.signatures import KERNELS

_FORMS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "max": "maximum({0}, {1})",
    "min": "minimum({0}, {1})",
    "lt": "truth({0} < {1}, {0}, {1})",
    "le": "truth({0} <= {1}, {0}, {1})",
    "eq": "truth({0} == {1}, {0}, {1})",
    "and": "{0} == 0 || {1} == 0 ? 0 : {0} * {1}",
    "where": "where({0}, {1}, {2})",
    "pick": "{0} < {1} ? {2} : {3}",
    "taint": "{0} * 0",
}
_C_NAMES = {"abs": "fabs", "power": "pow"}


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"(real){value!r}"
    if math.isnan(value):
        return "not_a_number()"
    return "infinity()" if value > 0 else "-infinity()"


def _function(name: str, listing: Listing, suffix: str) -> str:
    lines = [f"DEVICE void {name}({', '.join(f'const real* {array}' for array in INPUTS)}, real* out) {{"]
    for n, (op, *operands) in enumerate(listing.instructions):
        names = [f"v{operand}" for operand in operands]
        if op == "out":
            lines.append(f"    out[{operands[1]}] = {names[0]};")
            continue
        if op == "literal":
            value = _literal(operands[0])
        elif op in INPUTS:
            value = f"{op}[{operands[0]}]"
        elif op in GATHERS:
            value = f"{GATHERS[op]}[{operands[1]} + (int){names[0]}]"
        elif op in _FORMS:
            value = _FORMS[op].format(*names)
        else:
            value = f"{_C_NAMES.get(op, op)}{suffix}({', '.join(names)})"
        lines.append(f"    const real v{n} = {value};")
    return "\n".join([*lines, "}"])


def _read(file: str) -> str:
    text = Path(__file__).with_name(file).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda match: _read(match[1]), text, flags=re.MULTILINE)


def print_module(file: str, source: Source, dtype: str) -> str:
    """The whole source of one file's kernels, for one model."""
    functions = source.functions._asdict()
    constants = {f"{name.upper()}_THREADS": kernel.threads for name, kernel in KERNELS.items() if kernel.file == file}
    constants |= {"CHUNK": CHUNK, "BLOCK": BLOCK, "TILE": TILE, "PANEL": PANEL, "ROWS_PER_THREAD": ROWS_PER_THREAD}
    constants |= {"MOMENT_FIELDS": len(Moment), "DESCENT_FIELDS": len(Descent)}
    constants |= {size.upper(): value for size, value in source.sizes._asdict().items()}
    constants |= {member.name: member.value for member in (*Draw, *Moment, *Descent, *Bound)}
    constants |= {f"{name.upper()}_LENGTH": len(listing.instructions) for name, listing in functions.items()}
    real, suffix = ("float", "f") if dtype == "float32" else ("double", "")
    return "\n".join(
        [
            f"typedef {real} real;",
            *(f"constexpr int {key} = {value};" for key, value in constants.items()),
            _read("common.cuh"),
            *(_function(function, listing, suffix) for function, listing in functions.items()),
            _read(f"{file}.cu"),
        ]
    )
