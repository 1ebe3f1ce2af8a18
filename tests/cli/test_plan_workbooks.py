"""Plans from tables, and the workbook that the command hands back."""

import io
import json

import numpy as np
import pytest

import simdflow as sf

pd = pytest.importorskip("pandas")
openpyxl = pytest.importorskip("openpyxl")

SHEETS = {
    "Lanes": "From,To,Cost,Lead time\nMill,Store,2,1",
    "Sites": "Site,Max supply,Supply cost,Storage,Holding cost,Opening stock,Shortage cost\n"
    "Mill,6,3,,,,\nStore,,,9,1,1,20",
    "Demand": "Site,W1,W2,W3\nStore,1,4,11",
}
PRODUCTS = {
    "Lanes": "From,To,Cost,Shared capacity,Product,Yield\nMill,Store,1,10,flour,0.5\nMill,Store,1,10,bran,1",
    "Sites": "Site,Max supply,Shortage cost\nMill,99,\nStore,,10",
    "Demand": "Site,Product,Demand\nStore,flour,4\nStore,bran,4",
    "Products": "Product,Weight\nflour,1\nbran,2",
}
SCENARIOS = {
    "Lanes": "From,To,Cost,Stage\nMill,Store,1,1",
    "Sites": "Site,Max supply,Storage,Shortage cost\nMill,99,,\nStore,,99,3",
    "Demand": "Site,Scenario,W1,W2\nStore,wet,0,10\nStore,dry,0,30",
    "Scenarios": "Scenario,Probability\nwet,0.75\ndry,0.25",
}


@pytest.fixture
def solve(run, tmp_path):
    def solve(sheets, flags=""):
        with pd.ExcelWriter(tmp_path / "plan.xlsx") as book:
            for title, text in sheets.items():
                pd.read_csv(io.StringIO(text)).to_excel(book, sheet_name=title, index=False)
        code, out, error = run(f"solve plan.xlsx --json {flags}")
        return json.loads(out) if code in (0, 3) else error

    return solve


def test_the_answer_is_a_planners_workbook(solve, tmp_path):
    # The mill sends 6 twice. The store keeps 2 of the first lot, and is 3 short in the last week.
    found = solve(SHEETS, "--output out.xlsx --plot out.png --paths")
    assert (found["objective"], found["short"]) == (12 * 5 + 2 + 3 * 20, {"Store": 3})
    book = pd.read_excel(tmp_path / "out.xlsx", None)
    costs = book["summary"].set_index("item").amount
    assert costs[["transport cost", "supply cost", "holding cost", "shortage cost"]].tolist() == [24, 36, 2, 60]
    assert costs["shortage at Store"] == 3
    assert book["flows"].values.tolist() == [["Mill", "Store", 6, 6, 0]]
    assert book["stock"].values.tolist() == [["Store", 0, 2, 0]]
    assert book["marginal costs"].values.tolist() == [["Store", pytest.approx(19, abs=1), 19, 20]]
    assert book["paths"].amount.sum() == 12
    page = openpyxl.load_workbook(tmp_path / "out.xlsx")["summary"]
    assert (page.freeze_panes, page.column_dimensions["A"].width > 17) == ("A2", True)
    assert (tmp_path / "out.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "demand",
    [
        "Site,Period,Demand\nStore,W10,11\nStore,W8,1\nStore,W9,4",
        "Site,Month,Demand\nStore,Dec,1\nStore,Feb,11\nStore,Jan,4",
        "Site,Week,Demand\nStore,2027-01-18,11\nStore,2027-01-04,1\nStore,2027-01-11,4",
        "Site,Jan,Feb,March,Total\nStore,1,4,11,16\nTotal,1,4,11,16",
    ],
)
def test_periods_may_be_lines_or_columns(solve, demand):
    assert solve(SHEETS | {"Demand": demand})["objective"] == 122


def test_a_line_for_one_period_overrides_that_for_all(solve):
    lanes = "From,To,Cost,Lead time,Period\nMill,Store,2,1,\nMill,Store,5,,W2"
    assert solve(SHEETS | {"Lanes": lanes})["objective"] == 122 + 6 * 3


def test_products_have_yields_weights_and_shortages(solve, tmp_path):
    # A unit of the lane saves 4 with flour, and 4.5 with bran. So bran takes 8 of it, and 1 of flour arrives.
    assert solve(PRODUCTS, "--output out.xlsx --plot out.png")["objective"] == pytest.approx(6 + 3 * 10)
    assert pd.read_excel(tmp_path / "out.xlsx", "flows").flow.tolist() == [2, 4]


def test_demands_that_are_only_limits_are_named_where_they_go_short(solve):
    sheets = {"Lanes": "From,To,Cost\nMill,Store,2", "Sites": "Site,Supply\nMill,1", "Demand": SHEETS["Demand"]}
    assert solve(sheets, "--at-most demand")["short"] == {"Store": 3 + 10}


def test_one_period_or_one_scenario_is_only_a_caption(solve, tmp_path):
    demand = "Site,Product,Demand,Week,Scenario\nStore,flour,4,W1,base\nStore,bran,4,W1,base"
    assert solve(PRODUCTS | {"Demand": demand}, "--output out.csv")["objective"] == pytest.approx(36)
    assert "period" not in pd.read_csv(tmp_path / "out.csv")


def test_scenarios_share_their_first_stage(solve, tmp_path):
    assert solve(SCENARIOS, "--output out.xlsx --plot out.png")["objective"] == pytest.approx(10 + 20 * 3 / 4)
    assert pd.read_excel(tmp_path / "out.xlsx", "scenarios").cost.tolist() == [10, 70]


def test_an_infeasible_plan_gets_a_repair_by_period(solve, tmp_path):
    lanes = "From,To,Cost,Capacity\nMill,Store,2,5"
    sheets = {"Lanes": lanes, "Sites": "Site,Max supply\nMill,99", "Demand": SHEETS["Demand"]}
    assert solve(sheets, "--repair mend.csv --plot out.png")["status"] == "infeasible"
    mend = pd.read_csv(tmp_path / "mend.csv")
    assert (mend.period.tolist(), mend.amount.round(3).tolist()) == (["W3"], [6])


def test_frames_are_read_as_tables_are():
    lanes, *sites = (pd.read_csv(io.StringIO(text)) for text in SHEETS.values())
    assert np.array_equal(sf.solve(sf.read(lanes, nodes=sites)).stock[:, 1], [0, 2, 0])


@pytest.mark.parametrize(
    ("sheets", "changes", "words"),
    [
        (SHEETS, {"Lanes": "From,To,Cost,Lead time\nMill,Store,2,0.5"}, ("'Lanes', row 2", "whole number")),
        (SHEETS, {"Lanes": "From,To,Cost,Lead time\nMill,Store,2,-1"}, ("'Lanes', row 2", "negative")),
        (SHEETS, {"Lanes": "From,To,Cost,Period\nMill,Store,2,\nMill,Store,3,W4"}, ("row 3", "'W4' is not in")),
        (SHEETS, {"Demand": "Site,Week,Demand\nStore,1,1\nStore,2,1\nStore,4,1"}, ("between '2' and '4'",)),
        (SHEETS, {"Demand": "Site,W1,W2\nStore,1,1\nStore,2,2"}, ("row 3", "has a line already")),
        (SHEETS, {"Lanes": "From,To,Cost,W1,W2,W3\nMill,Store,2,5,5,0"}, ("'Lanes'", "only demands")),
        (SHEETS, {"Lanes": "From,To,Cost,Limit,Period\nMill,Store,2,4,\nMill,Store,2,-4,W2"}, ("row 3", "negative")),
        (SHEETS, {"Demand": "Site,W1,W2"}, ("'Demand'", "no line")),
        (PRODUCTS, {"Demand": "Site,Product,Demand\nStore,flour,4\nStore,bram,4"}, ("'Demand', row 3", "'bram'")),
        (SCENARIOS, {"Scenarios": "Scenario,Probability\nwet,0.7\ndry,0.2"}, ("'Scenarios'", "adds up to 0.9")),
        (SCENARIOS, {"Scenarios": "Scenario,Probability\nwet,1.2\ndry,-0.2"}, ("row 3", "negative")),
        (SCENARIOS, {"Lanes": "From,To,Cost,Stage\nMill,Store,1,3"}, ("row 2", "neither 1 nor 2")),
    ],
)
def test_a_faulty_plan_is_refused_with_its_place(solve, sheets, changes, words):
    error = solve(sheets | changes)
    assert all(word in error for word in words), error
