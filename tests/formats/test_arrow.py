"""Arrow reads and writes long tables. Python's own `csv` gives the right cells and bytes."""

import io

import numpy as np
import optional
import pytest

import simdflow as sf
from simdflow.formats import answers, delimited, numbers, texts
from simdflow.formats.sheet import Sheet, listed

pa = optional.module("pyarrow")
ROWS = 700
BODY = [[f"site {k % 53}", f"Zürich {k % 31}", f"{k / 7:.3f}", str(k)] for k in range(ROWS)]


def text_of(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in [["from", "to", "cost", "capacity"], *rows])


def with_cell(cell, row=ROWS // 2, column=0):
    return text_of(
        [[cell if (k, j) == (row, column) else one for j, one in enumerate(own)] for k, own in enumerate(BODY)]
    )


def with_line(line):
    return text_of([*BODY[:300], [line], *BODY[300:]])


BY_ARROW = {
    "plain": text_of(BODY),
    "crlf": text_of(BODY, end="\r\n"),
    "semicolons": text_of(BODY, ";").replace(".", ","),
    "tabs": text_of(BODY, "\t"),
    "spaces": text_of(BODY, " , "),
    "all quoted": text_of([[f'"{cell}"' for cell in row] for row in BODY]),
    "titles and notes": "Lanes\n\nin 2026,draft\n" + text_of(BODY) + "\nTotal,,9\nchecked",
    "trailing commas": text_of(BODY, end=",,\n"),
    "empty row": with_line(",,,"),
    "blank": with_cell("", column=3),
    "no-break spaces": with_cell("\u00a0x\u2003"),
    "comma": with_cell('"a, b"'),
    "quotes": with_cell('"a""b"c'),
    "inches": with_cell('12"'),
    "bom": "\ufeff" + text_of(BODY),
}
OTHERS = {
    "cr": text_of(BODY, end="\r"),
    "stray cr": with_cell("a\rb"),
    "blank line": with_line(""),
    "short line": with_line("a,b"),
    "long line": with_line("a,b,1,2,3"),
    "line break": with_cell('"a\nb"'),
    "space before a quote": with_cell(' "a, b"', column=1),
    "long cell": with_cell("x" * 140_000),
    **{f"open quote {row}": with_cell('"a', row, row % 4) for row in range(ROWS - 45, ROWS - 25)},
    **{f"line break {row}": with_cell('"a\nb"', row) for row in range(25, 45)},
}


@pytest.fixture
def both(monkeypatch):
    """Calls a function with Arrow, and then without. An error stands for its message."""

    def call(function):
        for least in (0, np.inf):
            monkeypatch.setattr(texts, "FEW_CELLS", least)
            try:
                yield function()
            except sf.InputError as error:
                yield str(error)

    optional.require("pyarrow.compute")
    return lambda function: list(call(function))


@pytest.mark.parametrize("variant", [*BY_ARROW, *OTHERS])
def test_both_readers_give_the_same_cells_and_lines(variant, both):
    data = (BY_ARROW | OTHERS)[variant].encode()
    found, right = both(lambda: delimited.read_sheet(io.BytesIO(data)))
    assert variant in OTHERS or isinstance(found.columns[0], texts.Texts)
    if isinstance(right, str):
        assert found == right
    else:
        assert list(map(listed, found.columns)) == right.columns and found.lines.tolist() == right.lines.tolist()


@pytest.mark.filterwarnings("ignore:.*no flow can cross")
@pytest.mark.parametrize("variant", [name for name in BY_ARROW if name != "titles and notes"])
def test_both_readers_give_the_same_problem(variant, both):
    found, right = both(lambda: sf.read(io.BytesIO(BY_ARROW[variant].encode())))
    for name in ("tail", "head", "cost", "upper", "labels"):
        one, other = getattr(found, name), getattr(right, name)
        assert one.dtype == other.dtype and np.array_equal(one, other)


CELLS = "7 -7 +7 007 -0 1.5 .5 5. 1,5 1e3 1E-3 1e 1e400 inf -inf +inf 1inf nan 0x10 1_0 - . 1-2 --1 1.2.3"
CELLS += " 9007199254740993 1e30 5% (3)"


@pytest.mark.parametrize("cell", [*CELLS.split(), "", "1" * 70, "0." + "1" * 400])
@pytest.mark.parametrize("other", ["2", "2.25"])
def test_both_readers_give_the_same_numbers(cell, other, both):
    def read(column):
        try:
            ((values, is_blank, _),) = numbers.read_numbers(
                Sheet("t", [column], np.arange(2), delimiter=";"), [0], None
            )
        except sf.InputError as error:
            return str(error)
        return values.dtype, values.tolist(), is_blank.tolist()

    assert read(texts.Texts.of(pa.array([other, cell]))) == read([other, cell])


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_both_writers_give_the_same_bytes(suffix, both):
    rng = np.random.default_rng(0)
    edges = [0.0, -0.0, 3.0, np.nan, np.inf, -np.inf, 1e-4, 9e-5, 1e9, 999999999.0, 1e15, 1e16, 1e22, 5e-324]
    floats = np.r_[edges, rng.normal(size=300) * 10.0 ** rng.integers(-9, 20, 300), rng.integers(-99, 10**9, 50)]
    names = ["a", "", "Zürich", "a,b", "a\tb", 'say "x"', "two\nlines", "=1+1", "'=1", "-5", "-x", "@y", " z"]
    columns = [
        ("=f", floats),
        ("n", rng.integers(-(2**62), 2**62, floats.size)),
        ("f32", floats.clip(-1e9, 1e9).astype(np.float32)),
    ]
    columns += [(name, np.resize(np.array(["b", name], object), floats.size)) for name in names]
    columns += [("mixed", np.resize(np.array(["b", 1.5, None, 7, True], object), floats.size))]

    def written():
        answers.write_tables(file := io.BytesIO(), "answer", suffix, {"arcs": columns})
        return file.getvalue()

    found, right = both(written)
    assert found == right
