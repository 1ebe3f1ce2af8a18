"""Networks in tables, frames and graphs: as people save them, what is refused, and random damage."""

import gzip
import io
import math
import warnings
import zipfile

import numpy as np
import optional
import pytest

import simdflow as sf
from simdflow.formats import files, sheet
from simdflow.formats.numbers import number

nx = optional.module("networkx")
openpyxl = optional.module("openpyxl")
pd = optional.module("pandas")

ARCS = "tail,head,cost,upper\nKöln,007,2.5,1200\nKöln,NA,7,500\n007,NA,1.25,\n1e3,007,3,1500\n"
NODES = "node,supply\nKöln,1400\n1e3,100\nNA,-1500\n"
OPTIMUM = 1200 * 2.5 + 200 * 7 + 1300 * 1.25 + 100 * 3
EUROPEAN = ARCS.replace(",", ";").replace(".", ",")
SAVED = {
    "semicolons and decimal commas": EUROPEAN,
    "points for thousands": EUROPEAN.replace("1200", "1.200"),
    "spaces for thousands": EUROPEAN.replace("1200", "1\u00a0200,00"),
    "commas for thousands": ARCS.replace("1200", '"1,200"'),
    "quoted decimal commas": ARCS.replace("2.5", '"2,5"').replace("1.25", '"1,25"'),
    "tabs": ARCS.replace(",", "\t"),
    "money": ARCS.replace("2.5", "$2.50"),
    "a hint for Excel": "sep=;\n" + EUROPEAN,
    "BOM": "\ufeff" + ARCS,
    "UTF-16": ARCS.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no BOM": ARCS.encode("utf-16-le"),
    "Windows-1252": ARCS.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": ARCS.replace("\n", "\r").rstrip(),
    "decomposed accents": ARCS.replace("ö", "o\u0308"),
    "gzip": gzip.compress(ARCS.encode()),
    "synonyms": ARCS.replace("tail,head,cost,upper", "FROM,Target,Unit Cost ($),capacity"),
    "another order": "\n".join(",".join(line.split(",")[::-1]) for line in ARCS.splitlines()),
    "spaces": ARCS.replace(",", " , ").replace("NA", '"NA"'),
    "empty rows and columns": "\n,,,\n" + "".join(f",{line},,\n,,,,,,\n" for line in ARCS.splitlines()),
    "a title": "Routes, winter; draft\nBy cost\n\n" + EUROPEAN,
    "pandas's index": "".join(f"{k - 1 if k else ''},{line}\n" for k, line in enumerate(ARCS.splitlines())),
    "inf": ARCS.replace("1.25,", "1.25,Inf"),
}


def opened(text):
    return io.BytesIO(text if isinstance(text, bytes) else text.encode())


def read(arcs=ARCS, nodes=NODES, **settings):
    return sf.read(opened(arcs), None if nodes is None else opened(nodes), **settings)


def is_the_network(problem):
    solution = sf.solve(problem)
    flows = solution.to_frame("arcs")[["tail", "head", "flow"]].to_numpy().tolist()
    wanted = [["Köln", "007", 1200], ["Köln", "NA", 200], ["007", "NA", 1300], ["1e3", "007", 100]]
    return solution.objective == OPTIMUM and sorted(flows) == sorted(wanted)


def frames():
    return [
        pd.read_csv(io.StringIO(text), dtype={0: str}, keep_default_na=False, na_values="") for text in (ARCS, NODES)
    ]


def workbook(**pages):
    book = openpyxl.Workbook()
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def rows_of(frame):
    return [list(frame.columns), *([None if cell != cell else cell for cell in row] for row in frame.to_numpy())]


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(form):
    assert is_the_network(read(SAVED[form]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_names_come_out_as_they_went_in(encoding):
    names = ["Zürich", "Málaga", "São Paulo", "Œuvre", "Großenhain", "ÉCOLE", "x1", "l’Aquila", "m³", "N°1", "ÅÄÖ", "à"]
    names += ["北京", "Москва", "Łódź", "Αθήνα", "القاهرة", "Hà Nội"] * (encoding != "cp1252")
    rng = np.random.default_rng(0)
    for _ in range(100):
        ends = rng.choice(rng.choice(names, rng.choice([1, 2, 8])), (rng.choice([1, 3, 40]), 2)).tolist()
        text = "from,to,cost\n" + "".join(f"{tail},{head},{rng.integers(999)}\n" for tail, head in ends)
        problem = sf.read(opened(text.encode(encoding)))
        assert problem.labels[np.c_[problem.tail, problem.head]].tolist() == ends


@pytest.mark.parametrize("rows", [1, 253, 254, 255, 600])
def test_line_breaks_in_quotes_count_as_lines(rows):
    text = "from,to,cost\n" + '"a\r\nb",c,1\n\n' + "a,b,1\n" * rows
    assert sf.read(opened(text)).num_arcs == rows + 1
    for last, words in (("a,b,x", "'x' in column"), ('a,"b,1\na,b,1', "a quote is never closed")):
        with pytest.raises(sf.InputError, match=f"line {rows + 5}: {words}"):
            sf.read(opened(text + last))


def test_a_long_file_keeps_its_line_numbers():
    text = "Title\n\n" + ARCS + "a,b,0.125,3\n,,,\n" * 20_000
    assert read(text, None).cost[-1] == 0.125
    for last, words in (("a,b,0x1,3", "'0x1' in column 'cost' is not"), ("a,b,1,2,5", "'5' stands beyond")):
        with pytest.raises(sf.InputError, match=f"line 40008: {words}"):
            read(text + last)


def test_excel_parquet_frames_and_graphs():
    arcs, nodes = frames()
    graph = nx.from_pandas_edgelist(arcs.rename(columns={"cost": "weight"}), "tail", "head", True, nx.MultiDiGraph)
    nx.set_node_attributes(graph, dict(zip(nodes.node, -nodes.supply, strict=True)), "demand")
    del graph.edges["007", "NA", 0]["upper"]
    for problem in (
        sf.read(arcs, nodes),
        sf.read(arcs.set_index(["tail", "head"]), nodes.set_index("node").supply),
        sf.read(arcs, nodes.set_index("node").rename_axis(None)),
        sf.read(graph),
        read(arcs.to_parquet(), nodes.to_parquet()),
        read(workbook(Routes=[["Winter"], [], *rows_of(arcs)], Nodes=rows_of(nodes)), None),
        read(workbook(a=[[1]], b=rows_of(arcs)), sheet="B"),
        read(workbook(notes=[["Read me"]], b=rows_of(arcs))),
    ):
        assert is_the_network(problem)


def test_names_keep_their_types_unless_they_meet_text():
    arcs = pd.DataFrame({"source": [7], "target": [3], "weight": [2]})
    assert sf.read(arcs, pd.Series({3: -1, 7: 1})).labels.tolist() == [3, 7]
    assert sf.read(arcs, opened("id,demand\n3,1\n7,-1\n")).labels.tolist() == ["3", "7"]
    graph = nx.grid_2d_graph(2, 3).to_directed()
    graph.add_nodes_from([((0, 0), {"need": -2}), ((1, 2), {"need": 2})])
    nx.set_edge_attributes(graph, 1, "km")
    solution = sf.solve(sf.read(graph, columns={"cost": "km", "demand": "need"}))
    assert solution.objective == 6 and solution.to_frame("nodes").node.tolist() == list(graph)
    with pytest.raises(sf.InputError, match="nodes: expected a path"):
        sf.read(arcs, {3: -1, 7: 1})
    with pytest.raises(sf.InputError, match="undirected"):
        sf.read(nx.path_graph(3))


def test_gains_curvatures_and_ranges():
    problem = read("from,to,cost,gain,quadratic\na,b,3,75%,0.5\n", "name,demand,max_supply\na,,inf\nb,9,\n")
    solution = sf.solve(problem)
    assert solution.objective == pytest.approx(36 + 72) and solution.to_frame().delivered[0] == pytest.approx(9)


@pytest.mark.parametrize(
    ("arcs", "nodes", "words", "settings", "check"),
    [
        ("u;v;cost\na;b;1.234", None, "line 2: '1.234' .* 1.234 with --decimal . or 1234", {"decimal": ","}, 1234),
        ('u,v,cost\na,b,"1,234"', None, "ambiguous.*argument decimal", {"decimal": ","}, 1.234),
        ("u,v,cost,cap\na,b,2,-1", None, "line 2: the bound -1 .* --no-bound", {"no_bound": -1}, 2),
        (
            "u,v,km,hours\na,b,2,3",
            None,
            "'km', 'hours' could be the cost.* --columns cost=",
            {"columns": {"cost": "Hours"}},
            3,
        ),
        ("u,v,cost,price\na,b,2,3", None, "could each be the cost", {"columns": {"cost": "price"}}, 3),
        ("u,v,cost\na,b,2", "node,net\na,-1\nb,1", "sign of 'net'.*demand=net", {"columns": {"demand": "net"}}, 2),
        (workbook(a=[[1]], b=[["u", "v", "cost"], [1, 2, 5]]), None, "'a', 'b' with --sheet", {"sheet": "b"}, 5),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubt_names_the_flag_that_settles_it(arcs, nodes, words, settings, check):
    with pytest.raises(sf.InputError, match=words):
        read(arcs, nodes)
    with warnings.catch_warnings(action="ignore"):
        assert read(arcs, nodes, **settings).cost[0] == check


@pytest.mark.parametrize(
    ("arcs", "nodes", "words"),
    [
        (ARCS.replace("7,500", "7,5,00"), NODES, "line 3: '00' stands beyond"),
        (ARCS.replace("7,500", "NA,500"), NODES, "line 3: 'NA' in column 'cost' is not a number"),
        (ARCS.replace("7,500", ",500"), NODES, "line 3: column 'cost' is blank"),
        (ARCS.replace("7,500", "inf,500"), NODES, "line 3: cost cannot be inf"),
        (ARCS.replace("7,500", "7,-2"), NODES, "line 3: lower bound 0 is over"),
        (ARCS.replace("7,500", '"7,5",500'), NODES, "line 3: '7,5' has a decimal comma, but '2.5' on line 2"),
        (ARCS.replace("7,500", "€7,500").replace("2.5", "$2"), NODES, "line 3: .* another currency"),
        (ARCS.replace("500", "9007199254740993", 1), NODES, "line 3: .* would be rounded"),
        (ARCS.replace("Köln,NA", '"Köln,NA'), NODES, "line 3: a quote is never closed"),
        (ARCS + "Others,,13.75,", NODES, "line 6: column 'head' has no name"),
        (ARCS, NODES + "NA,0", "line 5: 'NA' is there already, on line 4"),
        (ARCS, NODES.replace("1e3", "1000"), "line 3: no arc .* touches '1000'; the arcs name .*'1e3'"),
        (ARCS, "", "holds no data"),
        ("tail,head,cost\n", None, "no arc"),
        (b"a,b\0\n", None, "line 1: there is a zero byte"),
        (b"\xd0\xcf\x11\xe0", None, "save it as .xlsx"),
        (workbook(a=[["u", "v", "cost", "cap"], [1, 2, 5, "=2*3"]]), None, r"row 2: '=2\*3' .* not a number"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_a_fault_is_named(arcs, nodes, words):
    with pytest.raises(sf.InputError, match=words):
        read(arcs, nodes)


def test_a_misspelt_name_is_reported_and_odd_spaces_are_not():
    with pytest.warns(UserWarning, match="no flow can cross 'KÖLN'"):
        read(ARCS.replace("Köln,NA", "KÖLN,NA"))
    assert read("u,v,cost\nNew York,b,1\nNew\u00a0York,b,2\nNew  York,b,3\n", None).num_nodes == 2


def test_numbers_that_are_not_used_are_reported():
    with pytest.warns(UserWarning, match="'Grenze' are not used"):
        read(ARCS.replace("upper", "Grenze"))
    assert read(columns={"upper": None}).upper == math.inf


@pytest.mark.parametrize(
    ("text", "by_point", "by_comma"),
    [
        ("1,234", 1234, 1.234),
        ("0,123", None, 0.123),
        ("1,234.5", 1234.5, None),
        ("1.234.567", None, 1234567),
        ("12,34,5", None, None),
        ("1'000", 1000, 1000),
        ("1 2", None, None),
        ("(5)", -5, -5),
        ("\u22121e3", -1000, -1000),
        ("-$3", -3, -3),
        ("12,5 %", None, 0.125),
        (".5", 0.5, None),
        *((text, None, None) for text in ("nan", "1_0", "-", "e5", "1e999", "٣", "--1", "()", "$", "1.5.2024")),
    ],
)
def test_numbers(text, by_point, by_comma):
    assert (number(text, "."), number(text, ",")) == (by_point, by_comma)


def test_limits_act_before_memory_is_spent(tmp_path, monkeypatch):
    with open(tmp_path / "vast.csv", "wb") as file:
        file.write(ARCS.encode())
        file.truncate(files.MOST_BYTES + 1)
    with pytest.raises(sf.InputError, match="GB, which is the limit"):
        sf.read(tmp_path / "vast.csv")
    for start, line in ((ARCS, b"a,b,1,2\n"), ("p min 1 1\n", b"c bomb \n")):
        with pytest.raises(sf.InputError, match="unpacks to over 200 times"):
            read(gzip.compress(start.encode()) + gzip.compress(line * (1 << 20)) * 4000, None)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(files.FREE_BYTES + 1))
    with pytest.raises(sf.InputError, match="unpacks to over 200 times"):
        read(packed.getvalue())
    monkeypatch.setattr(sheet, "MOST_CELLS", 12)
    for data in (ARCS, frames()[0].to_parquet(), workbook(a=rows_of(frames()[0]))):
        with pytest.raises(sf.InputError, match="past the limit of 12 cells"):
            read(data, None)


ROADS = """<NUMBER OF NODES> 4
<FIRST THRU NODE> 4\t
<NUMBER OF LINKS> 5
<END OF METADATA>
~ init_node term_node capacity length free_flow_time b power ;
1 2 10 1 1 1 1 0 0 1 ;
1 4 10 1 1 0 0 0 0 1 ;
4 2 10 1 1 0.00E+00 4 0 0 1 ;
1 3 10 1 0 0.15 4 0 0 1 ;
3 2 10 1 0 0.15 4 0 0 1 ;
"""
TRIPS = "<TOTAL OD FLOW> 37\n<END OF METADATA>\nOrigin 1\n 1 : 5; 2 : 30.0;\nOrigin 3\n2:2;\n"


def test_roads_reach_equilibrium_and_cross_no_zone(tmp_path):
    """The direct road takes 1 + x/10 and the detour 2, so ten trips go direct."""
    for name, text in (("town_net.tntp", ROADS), ("town_trips.tntp", TRIPS)):
        (tmp_path / name).write_text(text)
    solution = sf.solve(sf.read(tmp_path / "town_net.tntp", origin=1), backend="numpy")
    assert solution.flow == pytest.approx([10, 20, 20, 0, 0], abs=0.01) and solution.objective == pytest.approx(55)
    for roads, trips, origin, words in (
        (ROADS, TRIPS, 2, "no origin 2"),
        (ROADS, None, 1, "--trips"),
        (ROADS, TRIPS[:-20], 1, "truncated|line 4"),
        (ROADS, TRIPS.replace("2:2", "9:2"), 1, "line 6: zone '9'"),
        (ROADS.replace("1 2 10", "1 2 0"), TRIPS, 1, "line 6: with capacity 0"),
        (ROADS.replace("LINKS> 5", "LINKS> 6"), TRIPS, 1, "promises 6 links"),
    ):
        with pytest.raises(sf.InputError, match=words):
            read(roads, trips, origin=origin)


PIECES = [
    *(piece.encode() for piece in ',;\t"\n\r .-e%(<>:~0'),
    b"",
    b"inf",
    b"9" * 20,
    b"1e400",
    b"\xff",
    b"\0",
    b"cost",
]


def damaged(data, rng):
    data = bytearray(data if isinstance(data, bytes) else data.encode())
    for _ in range(rng.integers(1, 5)):
        at = rng.integers(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 3, 40])] = PIECES[rng.integers(len(PIECES))]
    return bytes(data)


def damaged_inside(book, rng):
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), rng) if rng.random() < 0.1 else old.read(name))
    return file.getvalue()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["text", "roads", "parquet", "excel"])
def test_damage_gives_a_problem_or_an_input_error(kind, everything):
    rng, outcomes, saved = np.random.default_rng(0), set(), list(SAVED.values())
    binary = frames()[0].to_parquet() if kind == "parquet" else workbook(a=rows_of(frames()[0]))
    for turn in range((60 if kind == "excel" else 400) * (10 if everything else 1)):
        sources = [ROADS, TRIPS] if kind == "roads" else [saved[turn % len(saved)], NODES]
        sources[turn % 3 // 2] = damaged(sources[turn % 3 // 2], rng)
        if kind in ("parquet", "excel"):
            sources = [(damaged_inside if kind == "excel" and turn % 4 else damaged)(binary, rng), NODES]
        try:
            outcomes.add(type(read(*sources, origin=1 if kind == "roads" else None)))
        except sf.InputError:
            outcomes.add(sf.InputError)
    assert outcomes == {sf.MinCostFlow, sf.InputError}
