"""HDF5 files of arrays whose rows are spread over the ranks, each of which writes or reads an equal share.

HDF5 only lays a file out, in the first rank's memory. The bytes then go to the disk by plain writes. So neither
parallel HDF5 nor MPI-IO is needed, and a failed write, from which those do not recover, is an error and never a hang.
"""

import io
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from ..files import PARTIAL, OutputError, writing
from ..parallel import Array, by_rank, equal_runs, on_root
from .folder import to_json

# A block has one writer. Hosts cache a shared file by pages of up to this size, and may write a page back whole.
BLOCK_BYTES = 1 << 16

Piece = tuple[int, Array]  # a place in the file, and the bytes that begin there


def write_arrays(
    path: Path,
    comm: MPI.Comm,
    record: dict[str, Any],
    spread: Mapping[str, Array],
    shared: Mapping[str, Array],
    attributes: Mapping[str, Mapping[str, int]],
) -> None:
    """Replace `path` with the `spread` arrays, in rank order, and the first rank's `shared` ones and `record`."""
    counts, outline = np.array(comm.allgather([len(rows) for rows in spread.values()])), _Outline()

    def lay_out() -> tuple[list[tuple[int, np.dtype]], int]:
        with h5py.File(outline, "w") as file:
            for name, array in {**shared, "record": np.frombuffer(to_json(record).encode(), np.uint8)}.items():
                file[name] = array
            datasets = [_reserve(file, *own, n) for own, n in zip(spread.items(), counts.sum(axis=0), strict=True)]
            for name, entries in attributes.items():
                file[name].attrs.update(entries)
            places = [(dataset.id.get_offset(), dataset.dtype) for dataset in datasets]
        return places, outline.size

    places, size = on_root(comm, lay_out)
    pieces = outline.pieces
    for rows, before, (offset, dtype) in zip(spread.values(), counts[: comm.rank].sum(axis=0), places, strict=True):
        if rows.size:
            content = np.ascontiguousarray(rows, dtype).reshape(-1).view(np.uint8)
            pieces.append((offset + int(before) * (len(content) // len(rows)), content))
    _replace(path, comm, pieces, size)


def _reserve(file: h5py.File, name: str, rows: Array, count: int) -> h5py.Dataset:
    """A dataset for `count` such rows, in one stretch of the file, which is left unwritten."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, (count, *rows.shape[1:]), rows.dtype, dcpl=properties)


class _Outline(io.RawIOBase):
    """A file in memory that holds only the `pieces` that were written to it. Later ones cover earlier ones."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, content: Any) -> int:
        self.pieces.append((self._position, own := np.frombuffer(content, np.uint8).copy()))
        self.size = max(self.size, self.seek(len(own), os.SEEK_CUR))
        return len(own)

    def readinto(self, buffer: Any) -> int:
        target, start = np.frombuffer(buffer, np.uint8), self._position
        target[:] = 0
        for offset, content in _within(self.pieces, start, self.seek(len(target), os.SEEK_CUR)):
            target[offset - start :][: len(content)] = content
        return len(target)


def _within(pieces: list[Piece], start: int, end: int) -> Iterator[Piece]:
    for offset, content in pieces:
        if (first := max(offset, start)) < (last := min(offset + len(content), end)):
            yield first, content[first - offset : last - offset]


def _replace(path: Path, comm: MPI.Comm, pieces: list[Piece], size: int) -> None:
    """The pieces go into a scratch file, which takes the place of `path` once all are on the disk."""
    # A new name each time, since another host may remember an old one as that of the file which is now `path`.
    partial = path.with_name(f"{PARTIAL}{comm.bcast(uuid.uuid4().hex)}-{path.name}")

    def create() -> None:
        with writing(path), partial.open("xb") as file:
            file.truncate(size)

    def rename() -> None:
        with writing(path):
            partial.replace(path)

    try:
        on_root(comm, create)
        # A host that does not see the folder leaves its share to the others.
        own = _dealt(comm, pieces, size, comm.rank == 0 or os.access(partial, os.W_OK))
        failure = None
        try:
            with writing(path):
                _write(partial, own)
        except OutputError as error:
            failure = error
        for first_failure in filter(None, comm.allgather(failure)):
            raise first_failure
        on_root(comm, rename)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def _dealt(comm: MPI.Comm, pieces: list[Piece], size: int, writes: bool) -> list[Piece]:
    """What falls into this rank's run of blocks, of the pieces of all ranks."""
    if comm.size == 1:
        return pieces
    writers = np.cumsum([0, *comm.allgather(writes)])
    blocks = -(-size // BLOCK_BYTES)
    cuts = (BLOCK_BYTES * -(-blocks * writers // writers[-1])).tolist()
    sent = [list(_within(pieces, cuts[rank], cuts[rank + 1])) for rank in range(comm.size)]
    return [piece for received in comm.alltoall(sent) for piece in received]


def _write(path: Path, pieces: list[Piece]) -> None:
    if not pieces:
        return
    descriptor = os.open(path, os.O_WRONLY)
    try:
        for offset, content in pieces:
            done = 0
            while done < len(content):
                done += os.pwrite(descriptor, content[done:].data, offset + done)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def own_rows(comm: MPI.Comm, dataset: h5py.Dataset) -> Array:
    """This rank's equal run of the rows."""
    start, end = equal_runs(comm, len(dataset))[comm.rank : comm.rank + 2]
    return dataset[start:end]


def take_rows(comm: MPI.Comm, dataset: h5py.Dataset, indices: Array) -> Array:
    """`dataset[indices]` on every rank, for its own indices. Each reads its run of the rows, and serves the others."""
    run = own_rows(comm, dataset)
    if comm.size == 1:
        return run[indices]
    firsts, (wanted, places) = equal_runs(comm, len(dataset)), np.unique(indices, return_inverse=True)
    asked = comm.alltoall([wanted[some] for some in by_rank(comm, np.searchsorted(firsts, wanted, "right") - 1)])
    rows = np.concatenate(comm.alltoall([run[some - firsts[comm.rank]] for some in asked]))
    return rows[places.reshape(indices.shape)]
