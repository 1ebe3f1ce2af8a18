"""Prints a scheduled kernel as CUDA C++, round the sweeps in `cuda/`.

Sizes, and all but the plainest numbers, are parameters. So one compiled source serves problems of every size.
"""

import functools
import math
from collections.abc import Iterable
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.cuda.schedule import Kernel, Repeat, Section, aligned
from simdflow.kernels.cuda.values import VIEWS, Value
from simdflow.kernels.layouts import identity

OPTIONS = ("--std=c++17", "--fmad=false")  # a fused multiply-add would round unlike the other back ends
BLOCK, WARP, RUN = 256, 32, 256  # as in common.cuh and segments.cuh
MOST_BLOCKS, MOST_SHARES = 1 << 11, 1 << 10  # enough to fill the largest devices
HEADERS = ("common.cuh", "values.cuh", "total.cuh", "segments.cuh", "matrix.cuh", "scatter.cuh", "solve.cuh")
TYPES = {"b1": "bool", "i1": "signed char", "i4": "int", "i8": "long long", "f4": "float", "f8": "double"}
LITERALS = (-1, 0, 0.5, 1, 2)
JOINS = {"sum": "add", "min": "minimum", "max": "maximum"}
SEGMENT_STAGES = ("scan_runs", "join_runs", "finish_scan")
FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "absolute": "{0} > 0 ? {0} : 0 - {0}",
    "bitwise_and": "{} & {}",
    "bitwise_or": "{} | {}",
    "bitwise_xor": "{} ^ {}",
    "ldexp": "ldexp({}, int({}))",
    "exponent": "exponent_of({})",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "greater": "{} > {}",
    "greater_equal": "{} >= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "where": "{} ? {} : {}",
    "cast": "{}",
    **{name: name + "({})" for name in ("exp", "log", "sqrt", "floor", "rint")},
    **{name: name + "({}, {})" for name in ("minimum", "maximum", "floor_divide")},
    "remainder": "modulo({}, {})",
}
RULE = "[&](Index i, Index row, Index column)"


def type_name(dtype: np.dtype) -> str:
    return TYPES[dtype.str[1:]]


def _literal(number: np.generic) -> str:
    value = number.item()
    if number.dtype.kind != "f":
        text = f"{int(value)}LL" if value > -(2**63) else f"{value + 1}LL - 1"
    elif math.isfinite(value):
        text = repr(value)
    else:
        text = "infinity() - infinity()" if math.isnan(value) else "infinity()" if value > 0 else "-infinity()"
    return f"static_cast<{type_name(number.dtype)}>({text})"


def blocks_for(count: int, each: int) -> int:
    return -(-count // each)


@functools.cache
def _file(name: str) -> str:
    text = resources.files("simdflow.kernels").joinpath("cuda", name).read_text(encoding="utf-8")
    return f'#line 1 "{name}"\n{text}'


def copying() -> str:
    """The hand-written kernel that copies many arrays at once."""
    return "\n".join(map(_file, ("common.cuh", "copy.cu")))


def grid(cost: np.dtype, real: np.dtype) -> str:
    """The hand-written kernels of assignment."""
    types = f"// grid\ntypedef {type_name(cost)} Cost;\ntypedef {type_name(real)} Real;"
    return "\n".join(
        [_file("common.cuh"), types, *map(_file, ("scatter.cuh", "grid.cu", "auction.cu", "shortest_path.cu"))]
    )


def gibbs(dtype: np.dtype, axes: int, values: int, by_products: bool, order: float, exponent: float) -> str:
    """The hand-written kernel of an entropic sweep between clouds."""
    term = {1: "sum + fabs(step)", 2: "fma(step, step, sum)"}.get(order, f"sum + pow(fabs(step), Real({order!r}))")  # type: ignore[call-overload]
    raised = {1: "sum", 0.5: "sqrt(sum)"}.get(exponent, f"pow(sum, Real({exponent!r}))")
    lines = [
        f"// gibbs\ntypedef {type_name(dtype)} Real;",
        f"constexpr int AXES = {axes}, VALUES = {values}, BY_PRODUCTS = {int(by_products)};",
        f"#define TERM(step, sum) ({term})\n#define RAISED(sum) ({raised})",
    ]
    return "\n".join([_file("common.cuh"), *lines, _file("gibbs.cu")])


class Launch(NamedTuple):
    name: str
    blocks: int
    arguments: list[Any]
    """Typed numbers, and the values that own memory."""


class Source:
    """One program's kernels. Its `external` values are arrays. Any other scalar is an entry of the array `cells`."""

    def __init__(self, owners: dict[Value, Value], external: Iterable[Value]) -> None:
        self.owners, self.external = owners, set(external)
        self.cells = Value("input", (), (1,), np.int64)
        self.places: dict[Value, int] = {}
        self.scratch: dict[Value, Value] = {}
        self._structs: dict[tuple[tuple[np.dtype, str], ...], str] = {}
        self._kernels: dict[str, str] = {}

    def owner(self, value: Value) -> Value:
        while value in self.owners:
            value = self.owners[value]
        return value

    def launch(self, kernel: Kernel) -> Launch:
        printer = _Printer(self)
        return self._launch(printer, printer.lines(kernel), min(printer.blocks, MOST_BLOCKS))

    def in_one_block(self, loop: Repeat) -> Launch:
        """All of a loop's turns in one kernel. The block's barrier stands where each of their kernels would end."""
        printer, kernels = _Printer(self), [step for step in loop.steps if isinstance(step, Kernel)]
        tests = [f"turn < {printer.number(loop.times)}", *map(printer.scalar, kernels[0].guards)]
        stages = [_lambda("[&]", printer.lines(kernel._replace(guards=()))) + "(); end_round();" for kernel in kernels]
        return self._launch(printer, [f"for (Index turn = 0; {' && '.join(tests)}; ++turn) {{", *stages, "}"], 1, True)

    def _launch(self, printer: "_Printer", lines: list[str], blocks: int, is_staged: bool = False) -> Launch:
        text = f"({printer.parameters(is_staged)}) {{\n  " + "\n  ".join(lines) + "\n}"
        name = self._kernels.setdefault(text, f"fused{len(self._kernels)}")
        return Launch(name, blocks, [*printer.arrays, *printer.numbers])

    def struct(self, sweeps: list[Value]) -> str:
        return self._structs.setdefault(tuple((one.dtype, one.detail) for one in sweeps), f"Values{len(self._structs)}")

    @property
    def text(self) -> str:
        kernels = (f"KERNEL {name}{text}" for text, name in self._kernels.items())
        structs = (_struct(name, parts) for parts, name in self._structs.items())
        return "\n".join([*map(_file, HEADERS), '#line 1 "fused"', *structs, *kernels])


def _struct(name: str, parts: tuple[tuple[np.dtype, str], ...]) -> str:
    def listed(form: str, separator: str = ", ") -> str:
        fields = ((type_name(dtype), JOINS[how], _literal(identity(how, dtype))) for dtype, how in parts)
        return separator.join(form.format(k, *field) for k, field in enumerate(fields))

    return f"""struct {name} {{
  {listed("{1} r{0};", " ")}
  static INLINE {name} nothing() {{ return {{{listed("{3}")}}}; }}
  INLINE {name} after({name} earlier) const {{ return {{{listed("{2}(earlier.r{0}, r{0})")}}}; }}
  INLINE {name} from_lane(int lane) const {{ return {{{listed("__shfl_sync(ALL_LANES, r{0}, lane)")}}}; }}
}};"""


class _Printer:
    """Prints one kernel. All loads in a section come before its stores, so it may overwrite what it reads."""

    def __init__(self, source: Source) -> None:
        self.source, self.blocks, self.count = source, 1, 0
        self.arrays: dict[Value, str] = {}
        self.written: set[Value] = set()
        self.numbers: list[np.generic] = []
        self.places: dict[int, str] = {}
        self.scalars: dict[Value, str] = {}
        self.top: list[str] = []
        """The lines outside any rule."""
        self.finishes: list[str] = []

    def lines(self, kernel: Kernel) -> list[str]:
        self.scalars, self.finishes = {}, []
        self.top = [f"if (!{self.scalar(guard)}) return;" for guard in kernel.guards]
        for section in kernel.sections:
            self.top.append(getattr(self, section.op)(section))
        self.epilogue(kernel.epilogue)
        return self.top

    def parameters(self, is_staged: bool) -> str:
        shared = {self.source.cells, *self.source.scratch.values()}  # threads pass numbers to each other in these
        shared |= self.written if is_staged else set()
        parameters = [
            f"{'const ' * (array not in self.written)}{type_name(array.dtype)}*"
            f"{' __restrict__' * (array not in shared)} {name}"
            for array, name in self.arrays.items()
        ]
        return ", ".join(parameters + [f"{type_name(number.dtype)} n{k}" for k, number in enumerate(self.numbers)])

    def number(self, number: Any) -> str:
        self.numbers.append(number if isinstance(number, np.generic) else np.int64(number))
        return f"n{len(self.numbers) - 1}"

    def array(self, value: Value, writes: bool = False) -> str:
        owner = self.source.owner(value)
        self.written.update([owner] * writes)
        return self.arrays.setdefault(owner, f"a{len(self.arrays)}")

    def scalar(self, value: Value, writes: bool = False) -> str:
        if (owner := self.source.owner(value)) in self.source.external:
            return f"*{self.array(owner, writes)}"
        place = self.source.places.setdefault(owner, len(self.source.places) + 1)  # the first counts blocks
        # Its place is a parameter, so that kernels which differ in nothing else are compiled once.
        if place not in self.places:
            self.places[place] = self.number(np.int32(place))
        return f"cell<{type_name(value.dtype)}>({self.array(self.source.cells, True)}, {self.places[place]})"

    def scratch(self, section: Section, kind: str, words: int) -> str:
        array = self.source.scratch.setdefault(section.sweeps[0], Value("input", (), (words,), np.int64))
        return f"reinterpret_cast<{kind}*>({self.array(array, True)})"

    def read(self, value: Value, index: str) -> str:
        """An entry of a view, or of what is in memory, by its place in C order."""
        if value.op not in VIEWS:
            return f"{self.array(value)}[{index}]" if value.ndim else self.scalar(value)
        if value.op == "constant":
            is_plain = value.detail in LITERALS or not np.isfinite(value.detail)
            return _literal(value.detail) if is_plain else self.number(value.detail)
        if value.op == "arange":
            return f"static_cast<{type_name(value.dtype)}>({index})"
        if value.op == "fold":
            kind, sizes = type_name(value.dtype), ", ".join(map(self.number, value.args[0].shape[::-1]))
            return f"fold<{kind}, {JOINS[value.detail]}<{kind}>>({self.array(value.args[0])}, {index}, {sizes})"
        if value.op == "strided":
            return self.strided(value, self.unravelled(index, value.shape))
        text, start = "", "0"
        for part, stop in zip(value.args[:-1], np.cumsum([part.size for part in value.args]), strict=False):
            own, start = self.read(part, f"{index} - {start}"), self.number(int(stop))
            text += f"{index} < {start} ? {own} : "
        return f"({text}{self.read(value.args[-1], f'{index} - {start}')})"

    def unravelled(self, index: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        """The place along each axis."""
        if len(shape) < 2:
            return (index,)
        width = self.number(max(shape[-1], 1))
        return *self.unravelled(f"({index}) / {width}", shape[:-1]), f"({index}) % {width}"

    def strided(self, value: Value, places: tuple[str, ...]) -> str:
        offset, steps = value.detail
        terms = [self.number(offset)] if offset else []
        for place, step in zip(places, steps, strict=False):
            terms += [] if step == 0 else [f"({place})" + ("" if step == 1 else f" * {self.number(step)}")]
        return self.read(value.args[0], " + ".join(terms) or "0")

    def expression(self, value: Value, names: list[str]) -> str:
        if value.op == "gather":
            return self.read(value.args[0], f"Index({names[0]})")
        if value.op == "search":
            entry = f"[&](Index k) {{ return {self.read(value.args[0], 'k')}; }}"
            return f"first_not_below({self.number(value.args[0].size)}, {entry}, {names[0]})"
        if value.op == "gather_sum":
            values, index, weights = value.args
            term = f"{self.read(weights, 'k')} * {self.read(values, 'Index(' + self.read(index, 'k') + ')')}"
            step, stop = self.number(value.size), self.number(index.size)
            return f"strided_sum(i, {step}, {stop}, [&](Index k) {{ return {term}; }})"
        if value.op == "strided" and value.ndim > 1:
            return self.strided(value, (*self.unravelled("row", value.shape[:-1]), "column"))
        if value.op in VIEWS:
            return self.read(value, "i")
        return (("!{}" if value.dtype == bool else "~{}") if value.op == "invert" else FORMS[value.op]).format(*names)

    def computed(self, section: Section, wanted: Iterable[Value]) -> tuple[list[str], list[str]]:
        """The lines of the section's rule, and the names of these values. Scalars go above it."""
        lines: list[str] = []
        names: dict[Value, str] = {}

        def assign(value: Value, text: str) -> str:
            name, self.count = f"v{self.count}", self.count + 1
            (lines if value.ndim else self.top).append(f"const {type_name(value.dtype)} {name} = {text};")
            return (names if value.ndim else self.scalars).setdefault(value, name)

        def named(value: Value) -> str:
            return names.get(value) or self.scalars.get(value) or assign(value, self.read(value, "i"))

        for value in sorted(section.computed - self.scalars.keys(), key=lambda value: value.serial):
            assign(value, self.expression(value, [named(arg) for arg in aligned(value)]))
        return lines, [named(value) for value in wanted]

    def rule(self, section: Section, returns: str = "") -> str:
        reduced = [sweep.args[0] for sweep in section.sweeps]
        lines, names = self.computed(section, [*section.stores.values(), *reduced])
        lines += [f"{self.array(to, True)}[i] = {name};" for to, name in zip(section.stores, names, strict=False)]
        if reduced:
            results = ", ".join(names[len(section.stores) :])
            lines.append(f"return {returns}{{{results}}};" if returns else f"return {results};")
        return _lambda(RULE, lines)

    def accessor(self, section: Section, stores: bool) -> str:
        struct, arrays = self.source.struct(section.sweeps), [self.array(sweep, True) for sweep in section.sweeps]
        if stores:
            return _lambda(f"[&](Index i, {struct} own)", [f"{to}[i] = own.r{k};" for k, to in enumerate(arrays)])
        return _lambda("[&](Index i)", [f"return {struct}{{{', '.join(f'{array}[i]' for array in arrays)}}};"])

    def sizes(self, section: Section) -> str:
        width = self.number(max(section.shape[-1], 1)) if len(section.shape) > 1 else "1"
        return f"{self.number(math.prod(section.shape))}, {width}"

    def fill(self, tasks: int, a_block: int = BLOCK) -> None:
        self.blocks = max(self.blocks, blocks_for(tasks, a_block))

    # One method for each kind of section.

    def each(self, section: Section) -> str:
        size = math.prod(section.shape)
        if not section.sweeps:
            self.fill(size)
            return f"each({self.sizes(section)}, {self.rule(section)});"
        length = BLOCK * max(blocks_for(size, BLOCK * MOST_SHARES), 1)
        self.fill(shares := blocks_for(size, length), 1)
        struct, count, name = self.source.struct(section.sweeps), self.number(shares), f"total{len(self.finishes)}"
        partial = self.scratch(section, struct, shares * len(section.sweeps))
        self.finishes.append(f"const {struct} {name} = total_of_shares({count}, {partial});")
        self.scalars.update((sweep, f"{name}.r{k}") for k, sweep in enumerate(section.sweeps))
        rule = self.rule(section, struct)
        return f"total_shares({self.sizes(section)}, {count}, {self.number(length)}, {partial}, {rule});"

    def rows(self, section: Section) -> str:
        struct, tasks = self.source.struct(section.sweeps), section.sweeps[0]
        self.fill(tasks.size, BLOCK // WARP if section.op == "rows" else BLOCK)
        assert tasks.split is not None
        outer, length, inner = tasks.split
        sizes = [self.number(size) for size in (outer, length, *[inner] * (section.op == "columns"), tasks.shape[0])]
        rule = self.rule(section, struct)
        if len(section.shape) > 2:  # the sweep's rows and columns may not be the array's
            rule = f"in_rows_of({self.number(max(section.shape[-1], 1))}, {rule})"
        return f"by_{section.op}<{struct}>({', '.join(sizes)}, {self.accessor(section, True)}, {rule});"

    def reduce(self, section: Section) -> str:
        (size,), (_, first, node), struct = section.shape, section.sweeps[0].args, self.source.struct(section.sweeps)
        self.fill(runs := blocks_for(size, RUN), BLOCK // WARP)
        self.fill((first.size - 1) * (section.op == "reduce" and section.stage == 1))
        arguments = [self.number(size), self.number(first.size - 1), self.array(first), self.array(node)]
        arguments += [self.scratch(section, struct, runs * len(section.sweeps)), self.accessor(section, True)]
        arguments.append(self.accessor(section, False) if section.stage else self.rule(section, struct))
        return f"{SEGMENT_STAGES[section.stage]}<{str(section.op == 'scan').lower()}>({', '.join(arguments)});"

    columns, scan = rows, reduce

    def scatter(self, section: Section) -> str:
        (sweep,) = section.sweeps
        self.fill(math.prod(section.shape))
        lines, (index, value) = self.computed(section, sweep.args[:2])
        place = f"{self.array(sweep, True)} + {index}"
        lines.append(f"if ({index} < {self.number(sweep.size)}) scatter_{sweep.detail}({place}, {value});")
        return f"each({self.sizes(section)}, {_lambda(RULE, lines)});"

    def solve(self, section: Section) -> str:
        (sweep,) = section.sweeps
        table = self.scratch(section, type_name(sweep.dtype), sweep.size * (sweep.size + 1))
        side = _lambda("[&](Index i)", [f"return {self.read(sweep.args[1], 'i')};"])
        return f"solve({self.number(sweep.size)}, {table}, {self.array(sweep, True)}, {side}, {self.rule(section)});"

    def epilogue(self, section: Section) -> None:
        """It waits for the last block if it needs the totals, or overwrites a scalar that other blocks may read."""
        if self.finishes or any(target is not value for target, value in section.stores.items()):
            counter = f"&cell<unsigned>({self.array(self.source.cells, True)}, 0)"
            self.top += [f"if (!is_last_block({counter})) return;", *self.finishes]
            self.top.append("if (threadIdx.x != WARP - 1) return;")
        elif section.stores:
            self.top.append("if (thread_index() > 0) return;")
        names = self.computed(section, section.stores.values())[1]
        self.top += [f"{self.scalar(to, True)} = {name};" for to, name in zip(section.stores, names, strict=True)]


def _lambda(head: str, lines: list[str]) -> str:
    return head + " {\n    " + "\n    ".join(lines) + "\n  }"
