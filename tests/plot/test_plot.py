"""What the pictures mark, and a solution in a notebook."""

import io

import numpy as np
import optional
import pytest

import simdflow as sf

optional.require("matplotlib")

from matplotlib.colors import to_hex  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

from simdflow import plot  # noqa: E402
from simdflow.plot._style import BLUE, GREY, PURPLE, RED  # noqa: E402

NETWORK = sf.MinCostFlow(
    [0, 0, 1, 2], [1, 2, 2, 0], [1, 5, 2, 1], [4, 0, -4], upper=[3, 9, 9, 9], labels=["$a$", "<b>", "$"]
)


def drawn(draw, problem, **settings):
    ax = draw(sf.solve(problem, strict=False), ax=Figure().subplots(), **settings)
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def colours(ax):
    return sorted(to_hex(patch.get_edgecolor()).upper() for patch in ax.patches)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_full_arcs_cuts_and_cycles_are_marked():
    assert colours(drawn(plot.network, NETWORK)) == sorted([RED, BLUE, BLUE, GREY])
    ax = drawn(
        plot.network, NETWORK.replace(supply=[40, 0, -40]), positions={"$a$": (0, 0), "<b>": (1, 1), "$": (2, 0)}
    )
    assert colours(ax) == sorted([RED, RED, GREY, GREY]) and "inside the cut" in legend(ax)
    endless = NETWORK.replace(cost=[1, 5, 2, -4], upper=np.inf)
    assert colours(drawn(plot.network, endless)) == sorted([PURPLE] * 3 + [GREY])
    assert "minimum cut" in legend(drawn(plot.network, sf.generate.genrmf(4)))


def test_a_large_network_shows_only_the_arcs_in_use():
    problem = sf.generate.netgen(3000)
    ax = drawn(plot.network, problem)
    counts = [len(lines.get_segments()) for lines in ax.collections[:2]]
    assert sum(counts) == np.count_nonzero(sf.solve(problem).flow)


def test_a_network_with_no_cycles_is_drawn_in_layers():
    ax = drawn(
        plot.network, sf.MinCostFlow([0, 1, 2, 2, 0], [2, 2, 3, 4, 3], 1, [1, 1, 0, -1, -1], labels=list("PQDXY"))
    )
    x = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert x["P"] == x["Q"] < x["D"] < x["X"] == x["Y"]


def test_plans_and_matchings():
    problem = sf.Transport([3, 2], [1, 4], [[1, 2], [4, 3]], row_labels=["A", "B"])
    ax = drawn(plot.plan, problem)
    assert ax.images[0].get_array().tolist() == [[1, 2], [0, 2]] and ax.get_yticklabels()[1].get_text() == "B"
    assert (
        drawn(plot.plan, sf.Transport(1, 1, np.random.default_rng(0).random((250, 250)))).images[0].get_array().sum()
        == 250
    )
    assert len(drawn(plot.plan, sf.generate.assign_uniform(40)).collections[0].get_offsets()) == 40
    assert legend(drawn(plot.plan, sf.Assignment([[1, np.inf], [1, np.inf]]))) == ["lines that clash"]


def test_convergence_follows_the_history():
    solution = sf.solve(NETWORK.replace(quadratic=1), method="alternating_step", backend="numpy")
    imbalance = plot.convergence(solution, ax=Figure().subplots()).lines[1]
    assert (imbalance.get_ydata() == np.maximum(solution.history["residual"], 1e-16)).all()


@pytest.mark.parametrize(("suffix", "mark"), [("png", b"PNG"), ("svg", b"<svg"), ("pdf", b"%PDF")])
def test_the_flag(run, tmp_path, suffix, mark):
    assert run(f"assign cost --plot out.{suffix}", cost="1,2\n3,1\n")[0] == 0
    assert mark in (tmp_path / f"out.{suffix}").read_bytes()[:400]


def test_the_wrong_picture_is_refused():
    for draw, solution in (
        (plot.plan, sf.solve(NETWORK)),
        (plot.network, sf.assignment([[1]])),
        (plot.network, NETWORK),
    ):
        with pytest.raises(sf.InputError, match="solution: "):
            draw(solution)


def test_a_notebook_shows_a_short_table():
    page = sf.solve(NETWORK)._repr_html_()
    assert "<td>14</td>" in page and "<td>&lt;b&gt;</td>" in page
    assert sf.solve(sf.generate.netgen(500))._repr_html_().count("<tr>") == 11
    assert sf.assignment(np.ones((2, 2, 2)))._repr_html_() is None
