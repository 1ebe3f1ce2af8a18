"""The user equilibrium of traffic on a road network."""

import functools
from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, is_traced, to_host
from simdflow.costs.general import Delay
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import where
from simdflow.models.network import as_vector
from simdflow.models.stacked import Roads
from simdflow.problems import zones
from simdflow.problems.base import problem_kind
from simdflow.problems.commodities import SharedNetwork
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Given, as_array, as_numbers, require_count
from simdflow.problems.labels import align, as_matrix, as_series, is_frame
from simdflow.problems.rules import Rule, id_rules, nodes_named, number_rules, require_length
from simdflow.problems.sparse import checked_sparse, is_sparse
from simdflow.records import assign
from simdflow.size import lack_of_memory, too_large

LINK_FIELDS = ("tail", "head", "free_time", "capacity", "b", "power", "fixed_time")
BYTES_A_LINK, BYTES_A_NODE = 9, 40  # for each origin


@problem_kind
class Equilibrium(SharedNetwork):
    """The data of a traffic assignment problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    tail, head, free_time, capacity, trips, b, power, fixed_time, first_through
        As in `equilibrium`.
    labels : array, by node, optional
        Names for the nodes in messages and files.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    """

    TITLE = "an equilibrium"
    RESULT = "Traffic"
    is_traffic = True

    tail: Operand = declare("ids", "link")
    head: Operand = declare("ids", "link")
    free_time: Operand = declare("cost", "link")
    capacity: Operand = declare("amount", "link")
    trips: Given = declare("amount", "origin", "destination")
    _: KW_ONLY
    b: Operand = declare("cost", "link", default=0.15)
    power: Operand = declare("cost", "link", default=4)
    fixed_time: Operand = declare("cost", "link", default=0)
    first_through: int = declare("setting", default=0)
    labels: Operand = declare("labels", "node", default=None)

    def take_arguments(self) -> None:
        links = {name: as_series(getattr(self, name)) for name in LINK_FIELDS}
        align(links, leader="tail")
        trips = as_matrix("trips", self.trips, 0)
        labels = self.labels
        first_through = require_count("first_through", self.first_through, 0)
        if is_frame(trips):
            *ends, trips, labels, first_through = zones.numbered(
                links["tail"], links["head"], trips, labels, first_through
            )
            links |= zip(("tail", "head"), ends, strict=True)
        given = {name: as_numbers(name, value, "link") for name, value in links.items()}
        given["trips"] = checked_sparse("trips", trips) if is_sparse(trips) else as_array("trips", trips, "pair")
        assign(self, **given, first_through=first_through, labels=None if labels is None else np.asarray(labels))

    @property
    def num_zones(self) -> int:
        return max(self.trips.shape[-2:])

    @property
    def num_nodes(self) -> int:
        if self.labels is not None:
            return len(self.labels)
        if is_traced(self.tail, self.head):
            raise InputError(
                "tail, head: they give the number of nodes, so they cannot be traced unless there are labels"
            )
        return max(nodes_named(self.tail, self.head), self.num_zones)

    def __repr__(self) -> str:
        return f"Equilibrium({self.num_zones} zones, {self.num_nodes} nodes, {self.num_arcs} links)"

    def check_shapes(self) -> None:
        if self.trips.ndim != 2 or 0 in self.trips.shape:
            raise InputError(f"trips: expected a matrix by origin and destination, not the shape {self.trips.shape}")
        for name in LINK_FIELDS:
            require_length(name, getattr(self, name), self.num_arcs, "links")
        if cause := too_large(nodes := self.num_nodes, self.num_arcs):
            raise InputError(f"tail, head: the largest id sets the number of nodes, and {cause}")
        if self.num_zones > nodes:
            raise InputError(f"trips: it has {self.num_zones:,} zones, and the labels name {nodes:,} nodes")

    def rules(self) -> Iterator[Rule]:
        for name in LINK_FIELDS[:2]:
            yield from id_rules(name, getattr(self, name), "link", self.num_nodes)
        for name in (*LINK_FIELDS[2:], "trips"):
            values = getattr(self, name)
            values = values.tocoo().data if is_sparse(values) else values
            place = "pair" if name == "trips" else "link"
            yield from number_rules(name, values, place, -np.inf if name == "capacity" else np.inf)
            yield Rule(values < 0, place, f"{name}: {{}} is negative", (values,))
        yield Rule(self.capacity == 0, "link", "capacity: it is 0; to close a link, leave it out")

    def name_of(self, node: Any) -> str:
        return str(int(node) if self.labels is None else self.labels[int(node)])

    def describe_place(self, place: str, at: int) -> str:
        if place == "link":
            return f"link {at}"
        ends = (
            [line[at] for line in self.trips.tocoo().coords]
            if is_sparse(self.trips)
            else divmod(at, self.trips.shape[1])
        )
        return "from {} to {}".format(*map(self.name_of, ends))

    def as_member(self, **own: Any) -> Self:
        """The members' results have the same rows, so each keeps one for every origin that any of them uses."""
        member = self.derive(**own)
        if np.ndim(self.trips) > 2:
            assign(member, fixed_origins=self._origins_of_batch)
        return member

    @functools.cached_property
    def _origins_of_batch(self) -> np.ndarray:
        return self.origins_in_use()

    def origins_in_use(self) -> np.ndarray:
        """The zones that trips leave, and at least one. Of traced trips, all."""
        if self.fixed_origins is not None:
            return self.fixed_origins
        if is_traced(self.trips):
            return np.arange(self.trips.shape[-2], dtype=np.int32)
        counts = ((self.trips.tocsr() if is_sparse(self.trips) else to_host(self.trips)) != 0).sum(axis=-1)
        origins = np.flatnonzero(np.reshape(counts, (-1, self.trips.shape[-2])).any(axis=0)).astype(np.int32)
        return origins if origins.size else np.zeros(1, np.int32)

    def roads(self, ops: Backend, dtype: DTypeLike) -> Roads:
        xp = ops.xp
        origins = self.origins_in_use()
        nodes = self.num_nodes
        links = self.num_arcs
        if lack := lack_of_memory(origins.size * (BYTES_A_LINK * links + BYTES_A_NODE * nodes)):
            raise InputError(f"trips: {origins.size:,} origins on {links:,} links {lack}")
        tail, head = (as_vector(ops, ids, links, np.int32) for ids in (self.tail, self.head))
        trips = ops.asarray(
            self.trips.tocsr()[origins].toarray() if is_sparse(self.trips) else self.trips[origins], dtype
        )
        origins = ops.asarray(origins)
        trips = where(xp.arange(trips.shape[1]) == origins[:, None], 0, trips)  # those within a zone use no link
        return Roads(tail, head, *self.link_times(ops, dtype), origins, trips, nodes, min(self.first_through, nodes))

    def link_times(self, ops: Backend, dtype: DTypeLike) -> tuple[Array, Delay]:
        """Each link's time when it is idle, and its delay."""
        given = (as_vector(ops, getattr(self, name), self.num_arcs, dtype) for name in LINK_FIELDS[2:])
        free, capacity, b, power, fixed = given
        is_constant = (power == 0) | (capacity == np.inf)
        delay = Delay(where(is_constant, 0, free * b), where(is_constant, 1, capacity), where(is_constant, 1, power))
        return fixed + free + where(power == 0, free * b, 0), delay
