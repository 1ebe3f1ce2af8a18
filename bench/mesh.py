"""Counts the bytes that one alternating step moves on each device of a mesh, and exchanges, in its compiled program."""

import math
import re

import jax
import numpy as np
from timing import header, row

import simdflow as sf
from simdflow.kernels import backend
from simdflow.kernels.jax.mesh import MeshBackend
from simdflow.methods.bulk import alternating_step
from simdflow.methods.protocol import Hint
from simdflow.problems.precision import precision_of
from simdflow.solver import driver

DEVICES = 4
COLLECTIVE = re.compile(r"= \(?[a-z]+(\d+)\[([\d,]*)\]\S* (?:all-reduce|all-gather|all-to-all)\(")


def measure(nodes, arcs):
    problem, method = sf.generate.convex_netgen(nodes, arcs), sf.methods.AlternatingStep()
    ops = MeshBackend.of(jax.make_mesh((DEVICES,), ("arcs",)), nodes)
    setup = driver.Setup(ops, precision_of(problem, ops, None), method, None)

    @jax.jit
    def begin(placed):
        network = ops.opened(placed)
        return driver.begin(setup, network, network, network.layout(ops), Hint())

    @jax.jit
    def step(data, state):
        return alternating_step._step(driver.work_of(setup, data), state, state.point, 2.0, 1 / (state.age + 2))

    data, run = begin(ops.placed(problem.network(backend("numpy"), np.float64)))
    program = step.lower(data, run.state).compile()
    found = COLLECTIVE.findall(program.as_text())
    exchanged = sum(int(bits) // 8 * math.prod(map(int, filter(None, shape.split(",")))) for bits, shape in found)
    moved = program.cost_analysis()["bytes accessed"]
    cells = (
        f"{moved / 1e6:.0f} MB",
        f"{moved * DEVICES / arcs:.0f}",
        f"{exchanged / 1e6:.2f} MB",
        f"{exchanged / nodes:.1f}",
    )
    row(f"{nodes:,}", f"{arcs:,}", *cells)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", DEVICES)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    header("Nodes", "Arcs", "Moved on a device", "Bytes for each of its arcs", "Exchanged", "Bytes a node")
    for size in ((16_384, 524_288), (65_536, 2_097_152)):
        measure(*size)
