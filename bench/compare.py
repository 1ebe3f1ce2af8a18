"""Times simdflow's default call beside its fastest peer, from arrays in to flow out, and checks both answers."""

import argparse
import functools
import sys

import families
import numpy as np
from peers import PEERS
from timing import best_of

import simdflow as sf


def ours(**network):
    return (sf.max_flow if "source" in network else sf.min_cost_flow)(**network).flow


def carried(flow, tail, head, capacity, source, sink):
    """Of a maximum flow, or NaN."""
    supply = np.zeros(max(tail.max(), head.max()) + 1)
    supply[source] = flow[tail == source].sum() - flow[head == source].sum()
    supply[sink] = -supply[source]
    return supply[source] + objective(flow, tail, head, 0, supply, capacity)


def objective(flow, tail, head, cost, supply, upper, quadratic=0.0, gain=1.0):
    """NaN for a flow that is not feasible."""
    flow = np.asarray(flow, float)
    surplus = supply - np.bincount(tail, flow, supply.size) + np.bincount(head, gain * flow, supply.size)
    violation = max(abs(surplus).max(), -flow.min(), (flow - upper).max())
    return (cost * flow + quadratic * flow**2).sum() if violation <= 1e-7 * abs(supply).max() else np.nan


def measure(solve, family, options):
    solve(**family(options.seed, options.scale / 10))  # loads code, and compiles ours
    network = family(options.seed, options.scale)
    seconds, flow = best_of(3, functools.partial(solve, **network), patience=4)
    return seconds, (carried if "source" in network else objective)(flow, **network), solve.__name__


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", default=[""], help="of the families to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0)
    options, all_agree = parser.parse_args(), True
    print("| Family | Arcs | simdflow | Fastest peer | Its time | Speed-up |\n|---|---|---|---|---|---|")
    for name in (name for name in PEERS if name.startswith(tuple(options.prefixes))):
        family = getattr(families, name)
        seconds, value, _ = measure(ours, family, options)
        peer_seconds, peer_value, peer = min(measure(peer, family, options) for peer in PEERS[name])
        agree = abs(value - peer_value) <= (1e-6 * abs(value) if name.startswith(("quadratic", "gains")) else 0)
        ratio = f"{peer_seconds / seconds:.1f}x" if agree else f"answers differ: {value} and {peer_value}"
        arcs = family(options.seed, options.scale)["tail"].size
        print(f"| {name} | {arcs:,} | {seconds:.3f} s | {peer} | {peer_seconds:.2f} s | {ratio} |", flush=True)
        all_agree &= agree
    return int(not all_agree)


if __name__ == "__main__":
    sys.exit(main())
