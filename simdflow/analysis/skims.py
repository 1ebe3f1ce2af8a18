"""The skims of a traffic equilibrium: the quickest time between each pair of zones."""

from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.arrays import Array
from simdflow.kernels.base import Backend
from simdflow.models.stacked import Roads
from simdflow.proof.commodities import traffic


def skims_on(ops: Backend, roads: Roads, shape: tuple[int, int], times: Array) -> Array:
    """Find the quickest times for a table of trips of this shape, by a search from each of its rows' zones."""
    if ops.favours_serial:
        from simdflow.proof.commodities import quickest

        return quickest.times_from(roads, times, np.arange(shape[0], dtype=np.int32), shape[1])
    zones = ops.xp.arange(shape[0], dtype=np.int32)
    network = roads._replace(origins=zones, trips=ops.xp.zeros(shape, times.dtype)).network(ops)
    is_origin = (ops.xp.arange(roads.nodes)[:, None] == zones).reshape(-1)
    least = traffic.quickest_times(ops, network, network.layout(ops), times, is_origin)
    return least.reshape(roads.nodes, shape[0])[: shape[1]].T


def find_skims(problem: Any, times: Array, backend: str | None = None) -> Array:
    """Find the skims at these times on the links: on the named back end, or else where the times lie."""
    ops = kernels.backend_for(backend, [times], None)
    if batch := problem.batch_shape:
        members = [find_skims(problem.member(index), times[index], backend) for index in np.ndindex(batch)]
        return ops.xp.stack(members).reshape(*batch, *members[0].shape)
    with ops.scope([times]):
        return skims_on(ops, problem.roads(ops, times.dtype), problem.trips.shape, times)
