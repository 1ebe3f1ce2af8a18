"""Times each primitive on each back end that runs, as a share of the memory bandwidth measured in the same run.

A primitive is credited with the fewest bytes that it could move: its inputs and outputs, once. The bandwidth is the
better of a plain sum and a plain copy of as many float64 entries, on every thread or on the whole device.
"""

import argparse
import functools

import numba
import numpy as np
from timing import best_of

import simdflow as sf
from simdflow import kernels
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.rules import same
from simdflow.methods.bulk.common import frontier
from simdflow.methods.bulk.epsilon_relaxation import PUSH, JacobiRelaxation
from simdflow.methods.protocol import Hint, Repeat
from simdflow.problems.precision import precision_of
from simdflow.solver import driver

STEPS = 20


@numba.njit(nogil=True, fastmath=True)
def add_up(values, start, stop):
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        total += values[i]
    return total


def host_bandwidth(size):
    source, target = np.ones(size), np.ones(size)
    read = best_of(30, lambda: spread(functools.partial(add_up, source), size, 1))[0]
    copy = best_of(30, lambda: spread(lambda start, stop: np.copyto(target[start:stop], source[start:stop]), size, 1))[
        0
    ]
    return max(8 * size / read, 16 * size / copy)


def timed(ops, function, *arrays):
    """The least time of a call, compiled if the back end compiles, and waited for."""
    call = ops.compiled(function, 0)

    def finished():
        result = call(*arrays)
        if ops.name == "jax":
            import jax

            jax.block_until_ready(result)
        elif ops.name == "cupy":
            ops.xp.cuda.get_current_stream().synchronize()

    finished()
    return best_of(30, finished, patience=1)[0]


def on_gpu(ops):
    return ops.name == "cupy" or (ops.name == "jax" and ops.xp.zeros(()).device.platform != "cpu")


def shares(ops, size, degree):
    rng, nodes = np.random.default_rng(0), size // degree
    layout = ops.layout(*map(ops.asarray, rng.integers(nodes, size=(2, size // 2), dtype=np.int32)), nodes)
    values, by_node = ops.asarray(rng.random(size)), ops.asarray(rng.random(nodes))
    reduction = 8 * size + 12 * nodes
    for name, moved, function, *arrays in (
        ("segment_sum", reduction, ops.segment_sum, layout, values),
        ("segment_min", reduction, ops.segment_min, layout, values),
        ("segment_max", reduction, ops.segment_max, layout, values),
        ("best_two", reduction + 12 * nodes, ops.best_two, layout, values),
        ("log_sum_exp", reduction, ops.log_sum_exp, layout, values),
        ("segment_scan", 16 * size + 4 * nodes, ops.segment_scan, layout, values),
        ("segment_copy", reduction, ops.segment_copy, layout, by_node),
        ("gather", 12 * size + 8 * nodes, ops.gather, by_node, layout.other),
        ("scatter_min", 12 * size + 16 * nodes, ops.scatter_min, by_node, layout.other, values),
        ("first_k", size, functools.partial(ops.first_k, k=1024), values < 0.01),
        ("total", 8 * size, functools.partial(ops.total, same), values),
    ):
        bandwidth = 16 * size / timed(ops, lambda a: a + 1, values) if on_gpu(ops) else host_bandwidth(size)
        yield name, f"{moved / timed(ops, function, *arrays) / bandwidth:.0%}"
    yield "bandwidth", f"{bandwidth / 1e9:.0f} GB/s"


def step_times(ops):
    """The time of one step of each bulk method, on 524,288 arcs."""
    linear = sf.generate.netgen(65_536)
    for name, problem, method, phase in (
        ("alternating step", linear.replace(quadratic=5.0), sf.methods.AlternatingStep(), 0),
        ("Jacobi push", linear, JacobiRelaxation(), PUSH),
    ):
        setup, network = (
            driver.Setup(ops, precision_of(problem, ops, None), method, None),
            problem.network(ops, float),
        )
        data, run = driver.begin(setup, network, network, ops.layout(*network[:2], problem.num_nodes), Hint())

        def block(data, state, setup=setup, phase=phase):
            return setup.method.phases()[phase](driver.work_of(setup, data), state, Repeat(STEPS, ops.loop))

        yield name, f"{timed(ops, block, data, run.state) / STEPS * 1e3:.1f} ms"


def main():
    frontier.CAPACITIES = ()  # so that each step that is timed sweeps all arcs
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backends", nargs="*", default=kernels.BACKENDS)
    parser.add_argument("--size", type=int, default=10_000_000, help="entries")
    parser.add_argument("--degree", type=int, default=16, help="the mean length of a segment")
    options, columns = parser.parse_args(), {}
    for name in options.backends:
        try:
            ops = kernels.backend(name)
        except sf.InputError as error:
            print(f"{name} does not run here ({error})\n")
            continue
        with ops.scope([]):
            columns[name] = dict((*shares(ops, options.size, options.degree), *step_times(ops)))
    print(f"| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for row in next(iter(columns.values()), ()):
        print(f"| {row} | {' | '.join(column[row] for column in columns.values())} |")


if __name__ == "__main__":
    main()
