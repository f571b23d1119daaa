"""Agreeing between ranks, and moving pieces of a flat vector from one to another."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from pylops_mpi import DistributedArray, Partition

from .._krylov.spaces import Communicator, Space, Value
from .._typing import Array, Shape

_TAG = 7411


class Ranks(Communicator):
    """The ranks of a communicator."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()

    def allgather(self, value: Value) -> list[Value]:
        return self.comm.allgather(value)

    def ranks_on_this_machine(self) -> int:
        names = self.allgather(MPI.Get_processor_name())
        return names.count(names[self.rank])

    @contextlib.contextmanager
    def collectively(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            kind = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
            self.allgather((kind, f"On rank {self.rank}: {error}"))
            raise
        for failure in self.allgather(None):
            if failure is not None:
                raise failure[0](failure[1])

    def require_own(self, value: Any, name: str) -> None:
        """Refuse an array or operator that is shared out among other ranks, or in another order."""
        if MPI.Comm.Compare(value.base_comm, self.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(
                f"{name} is on another communicator than the operator. Give both one base_comm."
            )
        if getattr(value, "mask", None) is not None:
            raise ValueError(
                f"{name} has a mask, which makes each group of ranks a problem of its own. "
                "Use no mask, and give each group its communicator as base_comm."
            )

    def even_split(self, count: int, unit: int = 1) -> list[range]:
        """`count` pieces of `unit` entries, shared out as pylops-mpi shares them."""
        share, extra = divmod(count, self.size)
        return _consecutive([unit * (share + (rank < extra)) for rank in range(self.size)])

    def fetch(self, local: Array, held: Sequence[range], wanted: Sequence[range]) -> Array:
        """This rank's `wanted` entries of a vector. Only ranks that overlap exchange messages."""
        if list(held) == list(wanted):
            return local
        mine, goal = held[self.rank], wanted[self.rank]
        result = np.empty(len(goal), local.dtype)
        requests = []
        for rank in range(self.size):
            incoming, outgoing = _overlap(held[rank], goal), _overlap(wanted[rank], mine)
            if rank == self.rank:
                result[incoming] = local[outgoing]
                continue
            if incoming.stop:
                requests.append(self.comm.Irecv(result[incoming], rank, _TAG))
            if outgoing.stop:
                requests.append(self.comm.Isend(local[outgoing], rank, _TAG))
        MPI.Request.Waitall(requests)
        return result

    def all_to_all(self, outgoing: Array, sent: list[int], received: list[int]) -> Array:
        """Send consecutive pieces of the given lengths to each rank, and collect theirs."""
        incoming = np.empty(sum(received), outgoing.dtype)
        self.comm.Alltoallv([outgoing, sent], [incoming, received])
        return incoming

    def trade(self, outgoing: Sequence[Array], incoming: Sequence[Array]) -> None:
        """Send each rank one of the `outgoing` views, and fill one of the `incoming` from each."""
        requests, buffers = [], []
        for rank, (sent, target) in enumerate(zip(outgoing, incoming, strict=True)):
            if rank != self.rank:
                buffer = (
                    target if target.flags.c_contiguous else np.empty(target.shape, target.dtype)
                )
                requests.append(self.comm.Irecv(buffer, rank, _TAG))
                requests.append(self.comm.Isend(np.ascontiguousarray(sent), rank, _TAG))
                buffers.append((target, buffer))
        incoming[self.rank][...] = outgoing[self.rank]
        MPI.Request.Waitall(requests)
        for target, buffer in buffers:
            if buffer is not target:
                target[...] = buffer


@dataclass(frozen=True)
class Distribution:
    """Which entries of a flat vector each rank holds. With a broadcast, all hold all."""

    ranks: Ranks
    held: list[range]
    is_broadcast: bool = False

    @classmethod
    def of(cls, ranks: Ranks, array: Any) -> Distribution:
        """That of a `DistributedArray` split along axis 0."""
        sizes = ranks.allgather(array.local_array.size)
        if array.partition is Partition.SCATTER:
            return cls.of_sizes(ranks, sizes)
        return cls(ranks, [range(size) for size in sizes], is_broadcast=True)

    @classmethod
    def of_sizes(cls, ranks: Ranks, sizes: list[int]) -> Distribution:
        return cls(ranks, _consecutive(sizes))

    @property
    def size(self) -> int:
        return self.held[-1].stop

    @property
    def own(self) -> range:
        return self.held[self.ranks.rank]

    def in_rows(self, count: int) -> Distribution:
        """The even split of the same vector, as a tensor with so many rows."""
        return Distribution(self.ranks, self.ranks.even_split(count, self.size // count))

    def space(self, dtype: np.dtype) -> Space:
        return Space(self.size, self.own, dtype, self.ranks, self.is_broadcast)

    def adopt(self, local: Array, source: Distribution) -> Array:
        """This rank's part of a vector that is at present spread like `source`."""
        if source.is_broadcast:
            return local[self.own.start : self.own.stop]
        return self.ranks.fetch(local, source.held, self.held)

    def unwrap(self, array: Any, dtype: np.dtype | None = None) -> Array:
        """This rank's part of a `DistributedArray` that is split along axis 0. It may be a view."""
        local = np.require(array.local_array, dtype, ["C", "A", "E"]).reshape(-1)
        return self.adopt(local, Distribution.of(self.ranks, array))

    def wrap(self, local: Array, shape: Shape | None = None) -> Any:
        """A `DistributedArray` on top of `local`. A `shape` needs whole rows on each rank."""
        shape = tuple(map(int, shape or (self.size,)))
        row = self.size // shape[0]
        shapes = [(len(held) // row, *shape[1:]) for held in self.held]
        return DistributedArray(
            shape,
            self.ranks.comm,
            partition=Partition.BROADCAST if self.is_broadcast else Partition.SCATTER,
            local_array=local.reshape(shapes[self.ranks.rank]),
            local_shapes=shapes,
        )


def _consecutive(sizes: list[int]) -> list[range]:
    return [range(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _overlap(other: range, own: range) -> slice:
    """The common entries, as a slice of `own`. An empty one stops at 0."""
    start = max(other.start, own.start)
    stop = min(other.stop, own.stop)
    return slice(start - own.start, stop - own.start) if start < stop else slice(0, 0)
