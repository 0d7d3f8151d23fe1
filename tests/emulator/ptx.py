"""Translate the PTX that NVRTC emits into C++, statement by statement, for the emulator to run.

An instruction that is not known here raises, so nothing is passed over.
"""

import re

_TYPE = re.compile(r"[busf](8|16|32|64)|pred")
_SPECIAL = {"%tid.x": "threadIdx.x", "%ntid.x": "blockDim.x", "%ctaid.x": "blockIdx.x"}
_DECLARATION = re.compile(r"\.(global|const|shared|local|param)\s+(?:\.align \d+\s+)?\.(\w+)\s+([\w$]+)(?:\[(\d*)\])?")
_FUNCTION = re.compile(
    r"(?:\.visible )?\.(entry|func)\s+(?:\((.*?)\)\s*)?([\w$]+)\s*\((.*?)\)([^{;]*)([{;])", re.DOTALL
)
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "lo": "<", "ls": "<=", "hi": ">"}
_DIRECTIONS = {"rm": -1, "rz": 0, "rp": 1}
_TO_WHOLE = {"rni": "rint", "rzi": "__builtin_trunc", "rmi": "floor", "rpi": "__builtin_ceil"}

# By the operation, with the operands as values of its type T.
_ANY_TYPE = {"add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "neg": "-{0}"}
_INTEGER = _ANY_TYPE | {
    "rem": "{0} % {1}",
    "mad": "{0} * {1} + {2}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "shl": "shifted_left({0}, {1})",
    "shr": "shifted_right({0}, {1})",
    "brev": "__brev({0})",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) - (64 - 8 * sizeof({0})) : 8 * sizeof({0})",
    "bfe": "extracted({0}, {1}, {2})",
    "bfi": "{1} & ~(field({3}) << {2}) | ({0} & field({3})) << {2}",
    "prmt": "permuted({0}, {1}, {2})",
}
_FLOAT = _ANY_TYPE | {
    "fma": "fused({0}, {1}, {2})",
    "abs": "fabs({0})",
    "min": "fmin({0}, {1})",
    "max": "fmax({0}, {1})",
    "copysign": "copysign({1}, {0})",
    "rcp": "1 / {0}",
    "sqrt": "sqrt({0})",
    "rsqrt": "1 / sqrt({0})",
    "sin": "sin({0})",
    "cos": "cos({0})",
    "tanh": "tanh({0})",
    "ex2": "__builtin_exp2({0})",
    "lg2": "__log2f({0})",
}


def _name(symbol):
    return symbol.replace("%", "r_").replace("$", "_")


def _c_type(kind):
    return "u64" if kind == "pred" else kind.replace("b", "u")


def _bytes(kind, count):
    return int(kind[1:]) // 8 * int(count or 1)


def _bits(operand):
    """A register, a number, or the address of a symbol."""
    if operand in _SPECIAL:
        return _SPECIAL[operand]
    if operand.startswith("!"):
        return f"!{_bits(operand[1:])}"
    if re.fullmatch(r"0[df][0-9A-F]+", operand):
        return f"0x{operand[2:]}ull"
    if re.fullmatch(r"-?(0x[0-9A-Fa-f]+|\d+)U?", operand):
        return f"{int(operand.rstrip('U'), 0) % 2**64}ull"
    return _name(operand) if operand.startswith("%") else f"(u64){_name(operand)}"


def _parts(operand):
    return [each.strip() for each in operand.strip("{}").split(",")]


def _address(operand, modifiers, kind, offset=0):
    base, _, displacement = operand.strip("[]").partition("+")
    address = f"{_bits(base)} + {int(displacement or 0) + offset}"
    return f"aligned<{kind}>({f'in_shared({address})' if 'shared' in modifiers else address})"


def _moved(kind, target, source):
    """``mov`` also packs registers into one, and unpacks one."""
    packed = _parts(source if source.startswith("{") else target)
    width = 64 if kind == "pred" else int(kind[1:]) // len(packed)
    if source.startswith("{"):
        pieces = (f"({_bits(each)} & field({width})) << {width * n}" for n, each in enumerate(packed))
        return f"{_name(target)} = {' | '.join(pieces)};"
    if kind == "pred":
        return f"{_name(target)} = {_bits(source)} != 0;"
    pieces = (f"{_name(each)} = whole >> {width * n};" for n, each in enumerate(packed) if each != "_")
    return f"{{ const u64 whole = {_bits(source)}; {' '.join(pieces)} }}"


def _converted(value, to, source, modifiers):
    whole = next((_TO_WHOLE[each] for each in modifiers if each in _TO_WHOLE), "")
    value = f"{whole}({value})"
    if source[0] == "f" and to[0] != "f":
        return f"saturated<{to}>({value})"
    direction = next((_DIRECTIONS[each] for each in modifiers if each in _DIRECTIONS), None)
    if direction is not None:
        return f"directed<{to}>({value}, {direction})"
    return f"fmin(fmax({value}, 0), 1)" if "sat" in modifiers else value


def _compared(a, b, test):
    if test in ("nan", "num"):
        return f"{'!' * (test == 'num')}({a} != {a} || {b} != {b})"
    is_unordered = f"({a} != {a} || {b} != {b})"
    holds = f"{a} {_COMPARISONS[test[:2]]} {b}"
    return f"({is_unordered} || {holds})" if test[2:] == "u" else f"(!{is_unordered} && {holds})"


def _with_carry(name, modifiers, target, values):
    """``add.cc``, ``addc``, ``madc.hi`` and their like."""
    if name.startswith("mad"):
        product = f"high_half({values[0]}, {values[1]})" if "hi" in modifiers else f"{values[0]} * {values[1]}"
        values = [f"(decltype({values[0]}))({product})", values[2]]
    sign = "-" if name.startswith("sub") else "+"
    total = f"(__int128){values[0]} {sign} {values[1]} {sign} {'carry' if name.endswith('c') else 0}"
    carry = f"carry = total >> 8 * sizeof({values[0]}) != 0;" if "cc" in modifiers else ""
    return f"{{ const __int128 total = {total}; {carry} {_name(target)} = total; }}"


def _result(name, modifiers, kinds, values, sources):
    """The value of an instruction that has one, and its type."""
    kind = _c_type(kinds[0])
    if name == "cvt":
        return _converted(values[0], kind, _c_type(kinds[1]), modifiers), kind
    if name == "setp":
        assert len(values) == 2, "setp with a further predicate"
        return _compared(*values, modifiers[0]), "u64"
    if name == "selp":
        return f"{_bits(sources[2])} ? {values[0]} : {values[1]}", kind
    if name == "shf":
        both = f"((u64){values[1]} << 32 | {values[0]})"
        count = f"({values[2]} & 31)" if "wrap" in modifiers else f"({values[2]} < 32 ? {values[2]} : 32)"
        return (f"{both} << {count} >> 32" if "l" in modifiers else f"{both} >> {count}"), kind
    if name == "bfind":
        assert kind == "u32" and "shiftamt" in modifiers
        return f"{values[0]} ? __builtin_clz({values[0]}) : -1", kind
    if kinds[0] == "pred":
        return f"({_INTEGER[name].format(*values)}) & 1", kind
    if kind[0] == "f":
        direction = next((_DIRECTIONS[each] for each in modifiers if each in _DIRECTIONS), None)
        if direction is not None:
            exact = "{0} * {1} + {2}" if name == "fma" else _ANY_TYPE[name]
            return f"directed<{kind}>({exact.format(f'(long double){values[0]}', *values[1:])}, {direction})", kind
        if "approx" in modifiers and kind == "f64":  # only the upper word is computed
            return f"as<f64>(bits({_FLOAT[name].format(*values)}) >> 32 << 32)", kind
        is_approximate_root = name == "sqrt" and "approx" in modifiers
        return (f"approximate_root({values[0]})" if is_approximate_root else _FLOAT[name].format(*values)), kind
    if "wide" in modifiers:
        wide = f"{kind[0]}{2 * int(kind[1:])}"
        return f"({wide}){values[0]} * {values[1]}" + (f" + {_bits(sources[2])}" if name == "mad" else ""), wide
    if "hi" in modifiers:
        return f"high_half({values[0]}, {values[1]})" + (f" + {values[2]}" if name == "mad" else ""), kind
    return _INTEGER[name].format(*values), kind


def _instruction(operation, text):
    name, *modifiers = operation.split(".")
    kinds = [each for each in modifiers if _TYPE.fullmatch(each)]
    if name == "call":
        *returned, function, arguments = re.findall(r"\([^)]*\)|[\w$]+", text)
        names = re.findall(r"[\w$]+", "".join(returned) + arguments)
        return f"{_name(function)}({', '.join(names)});"
    operands = re.findall(r"\{.*?\}|[^,\s][^,]*", text)
    if name in ("bra", "ret", "bar", "trap"):
        assert name != "bar" or (modifiers, operands) == (["sync"], ["0"])
        statements = {"ret": "return;", "bar": "__syncthreads();", "trap": "__builtin_trap();"}
        return statements.get(name) or f"goto {_name(operands[0])};"
    target, *sources = operands
    kind = _c_type(kinds[-1])
    if name in ("ld", "st"):
        place, registers = (sources[0], target) if name == "ld" else (target, sources[0])
        places = [_address(place, modifiers, kind, n * _bytes(kind, 1)) for n in range(len(_parts(registers)))]
        pairs = list(zip(places, _parts(registers), strict=True))
        if name == "st":
            return " ".join(f"*{at} = as<{kind}>({_bits(register)});" for at, register in pairs)
        loads = ", ".join(f"bits(*{at})" for at in places)
        stores = " ".join(f"{_name(register)} = loaded[{n}];" for n, (_, register) in enumerate(pairs))
        return f"{{ const u64 loaded[] = {{{loads}}}; {stores} }}"
    if name == "mov":
        return _moved(kinds[0], target, sources[0])
    if name == "cvta":
        assert not {"to", "shared"} <= set(modifiers)
        return f"{_name(target)} = {'in_shared' * ('shared' in modifiers)}({_bits(sources[0])});"
    if name == "shfl":
        assert "bfly" in modifiers
        result, _, is_valid = target.partition("|")
        shuffled = f"{_name(result)} = emulator::shuffled({_bits(sources[0])}, {_bits(sources[1])});"
        return shuffled + (f" {_name(is_valid)} = 1;" if is_valid else "")

    flush = "flushed" * ("ftz" in modifiers)
    values = [f"{flush * (kind[0] == 'f')}(as<{kind}>({_bits(each)}))" for each in sources if each[0] != "["]
    if name == "atom":
        at = _address(sources[0], modifiers, kind)
        new = (
            f"*{at} == {values[0]} ? {values[1]} : *{at}"
            if "cas" in modifiers
            else _INTEGER[modifiers[1]].format(f"*{at}", *values)
        )
        return f"{_name(target)} = exchanged<{kind}>({at}, {new});"
    if "cc" in modifiers or name in ("addc", "subc", "madc"):
        return _with_carry(name, modifiers, target, values)
    result, result_kind = _result(name, modifiers, kinds, values, sources)
    return f"{_name(target)} = bits({flush * (result_kind[0] == 'f')}(({result_kind})({result})));"


class _Module:
    def __init__(self):
        self.shared_bytes = 0

    def declaration(self, statement):
        space, kind, name, count = _DECLARATION.search(statement).groups()
        name = _name(name)
        if space == "shared":
            start = "DYNAMIC" if count == "" else self.shared_bytes
            self.shared_bytes += -(-_bytes(kind, count) // 16) * 16
            return f"static constexpr u64 {name} = {start};"
        if space in ("local", "param"):
            return f"alignas(16) char {name}[{_bytes(kind, count)}];"
        values = ", ".join(f"(u{kind[1:]}){_bits(each)}" for each in _parts(statement.partition("=")[2].strip() or "0"))
        return f"alignas(16) static u{kind[1:]} {name}[{count or 1}] = {{{values}}};"

    def statement(self, text):
        if text.startswith(".reg"):  # numbered ones are declared at the function's start
            names = [each.strip() for each in text.split(None, 2)[2].split(",") if "<" not in each]
            return "".join(f"u64 {_name(each)};" for each in names)
        if text.startswith((".pragma", ".version", ".maxntid")):
            return ""
        if text.startswith("."):
            return self.declaration(text)
        guard, operation, rest = re.fullmatch(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", text, re.DOTALL).groups()
        translated = _instruction(operation, " ".join(rest.split()))
        return f"if ({_bits(guard)}) {{ {translated} }}" if guard else translated

    def block(self, text):
        """Braces that open a statement start a scope, and the others hold vectors."""
        lines = []
        for brace, label, statement in re.findall(r"\s*(?:([{}])|([\w$]+):(?!:)|([^;\s][^;]*);)", text):
            lines.append(brace or (f"{_name(label)}:;" if label else self.statement(statement)))
        return "\n".join(lines)

    def function(self, match, body):
        kind, returned, name, parameters, _, _ = match.groups()
        names = [found[3] for found in _DECLARATION.finditer(f"{returned or ''} {parameters}")]
        if kind == "func":
            head = f"static void {_name(name)}({', '.join(f'char* {each}' for each in names)})"
            start = ""
        else:
            head = f"static void {name}()"
            start = "".join(f"void* const {each} = emulator::arguments[{n}];" for n, each in enumerate(names))
        if body is None:
            return f"{head};"
        numbered = "|".join(set(re.findall(r"(%\w+)<\d+>", body))) or "none"
        registers = sorted(set(re.findall(rf"(?:{numbered})\d+\b", body)))
        declared = "".join(f"u64 {_name(each)};" for each in registers)
        export = f"EXPORT_PTX({name})" if kind == "entry" else ""
        return f"{head} {{ {start} u64 carry; {declared}\n{self.block(body)}\n}}\n{export}"


def _functions(ptx):
    """Each one's head, its body if it has one, and the text before it."""
    end = 0
    while match := _FUNCTION.search(ptx, end):
        before = ptx[end : match.start()]
        end = match.end()
        body = None
        if match[6] == "{":
            depth = 1
            for brace in re.compile(r"[{}]").finditer(ptx, end):
                depth += 1 if brace[0] == "{" else -1
                if not depth:
                    break
            body = ptx[end : brace.start()]
            end = brace.end()
        yield match, body, before


def _plain(ptx):
    return re.sub(r"//.*|^\.(version|target|address_size).*", "", ptx, flags=re.MULTILINE)


def translated(ptx):
    module = _Module()
    parts = [module.block(before) + module.function(match, body) for match, body, before in _functions(_plain(ptx))]
    assert module.shared_bytes <= 48 << 10
    return "\n".join(parts)


def parameters_and_local_bytes(ptx, name):
    """Of one kernel: its parameters' types, and the size of its local arrays."""
    match, body, _ = next(each for each in _functions(_plain(ptx)) if each[0][3] == name)
    sizes = [_bytes(found[2], found[4]) for found in _DECLARATION.finditer(body) if found[1] == "local"]
    return [found[2] for found in _DECLARATION.finditer(match[4])], sum(sizes)
