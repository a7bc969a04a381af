"""HDF5 files of arrays whose rows are spread over the ranks."""

import errno
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from ..parallel import Array, on_root
from .folder import replacing, to_json

_TAG = 7411
_ROWS_AT_ONCE = 1 << 18
_OVERHEAD_BYTES = 1 << 16


def write_arrays(
    path: Path,
    comm: MPI.Comm,
    record: dict[str, Any],
    spread: Mapping[str, Array],
    shared: Mapping[str, Array],
    attributes: Mapping[str, Mapping[str, int]],
) -> None:
    """Replace `path` with the `spread` arrays, joined in rank order, and the first rank's `shared` ones and `record`.

    The first rank takes one rank's rows at a time. With a single writer, a full disk is an error and never a hang.
    """
    counts = np.array(comm.allgather([len(rows) for rows in spread.values()]))
    waiting = list(range(1, comm.size))

    def write() -> None:
        whole = {**shared, "record": np.frombuffer(to_json(record).encode(), dtype=np.uint8)}
        shapes = {name: (n, *spread[name].shape[1:]) for name, n in zip(spread, counts.sum(axis=0), strict=True)}
        size = sum(int(np.prod(shapes[name])) * spread[name].itemsize for name in spread)
        with replacing(path) as partial:
            _try_space(partial, size + sum(array.nbytes for array in whole.values()) + _OVERHEAD_BYTES)
            try:
                with h5py.File(partial, "w", locking=False) as file:
                    for name, array in whole.items():
                        file[name] = array
                    datasets = {name: file.create_dataset(name, shapes[name], spread[name].dtype) for name in spread}
                    for name, entries in attributes.items():
                        datasets[name].attrs.update(entries)
                    for rank, starts in enumerate(counts.cumsum(axis=0) - counts):
                        share = _fetch(comm, waiting.pop(0)) if rank else spread
                        for (name, rows), start in zip(share.items(), starts, strict=True):
                            if len(rows):
                                datasets[name][start : start + len(rows)] = rows
            except RuntimeError as error:  # how h5py reports a failure to close
                raise OSError(str(error)) from error

    def write_and_dismiss() -> None:
        try:
            write()
        finally:
            for rank in waiting:
                comm.send(False, rank, _TAG)

    if comm.rank and comm.recv(source=0, tag=_TAG):
        comm.send(dict(spread), 0, _TAG)
    on_root(comm, write_and_dismiss)


def _fetch(comm: MPI.Comm, rank: int) -> dict[str, Array]:
    comm.send(True, rank, _TAG)
    return comm.recv(source=rank, tag=_TAG)


def _try_space(path: Path, size: int) -> None:
    """Meet a full disk or a quota here, since HDF5 does not recover well from a failed write."""
    with path.open("wb") as file, suppress(AttributeError):  # macOS has no posix_fallocate
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise


def take_rows(dataset: h5py.Dataset, indices: Array) -> Array:
    """`dataset[indices]`, without holding the whole dataset."""
    rows = np.empty(indices.shape + dataset.shape[1:], dataset.dtype)
    blocks = indices // _ROWS_AT_ONCE
    for block in np.unique(blocks):
        start = int(block) * _ROWS_AT_ONCE
        rows[blocks == block] = dataset[start : start + _ROWS_AT_ONCE][indices[blocks == block] - start]
    return rows
