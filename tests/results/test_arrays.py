"""Files that several ranks write: as h5py reads them, and when a write fails."""

import errno
import os

import h5py
import numpy as np
import pytest
from judge import also_on_ranks
from mpi4py import MPI

from irgnm_hpc.files import OutputError
from irgnm_hpc.results import arrays

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1


def spread_of(rank, seed):
    rng = np.random.default_rng([rank, seed])
    return {
        "long": rng.random((9001 * (rank + 1), 3))[::-1],
        "group/on_one_rank": rng.integers(0, 99, (30_000 * (rank == WORLD.size - 1), 2), np.int32),
        "flags": rng.random(5) > 0.5,
        "none": np.empty((0, 3)),
    }


def write(path, seed):
    shared = {"readings": np.arange(20_000.0) + seed, "number": np.float64(seed)}
    arrays.write_arrays(path, WORLD, {"seed": seed}, spread_of(WORLD.rank, seed), shared, {"long": {"axes": 3}})


def assert_whole(path, seed):
    WORLD.barrier()
    assert os.listdir(path.parent) == [path.name]
    with h5py.File(path, "r", locking=False) as file:
        for name, own in spread_of(0, seed).items():
            assert file[name].dtype == own.dtype
            assert np.array_equal(file[name], np.concatenate([spread_of(r, seed)[name] for r in range(WORLD.size)]))
        assert np.array_equal(file["readings"], np.arange(20_000.0) + seed) and file["number"][()] == seed
        assert file["record"][()].tobytes() == b'{"seed": %d}' % seed and file["long"].attrs["axes"] == 3
        indices = np.random.default_rng(WORLD.rank).integers(0, len(file["long"]), (0 if WORLD.rank == 1 else 50, 4))
        assert np.array_equal(arrays.take_rows(WORLD, file["long"], indices), file["long"][()][indices])


@also_on_ranks
def test_each_block_has_one_writer(shared_tmp_path, monkeypatch, ranks):
    blocks, pwrite = set(), os.pwrite

    def in_small_parts(descriptor, content, offset):
        size = pwrite(descriptor, content[:50_000], offset)
        blocks.update({offset // arrays.BLOCK_BYTES, (offset + size - 1) // arrays.BLOCK_BYTES})
        return size

    monkeypatch.setattr(os, "pwrite", in_small_parts)
    write(shared_tmp_path / "file.h5", 1)
    assert_whole(shared_tmp_path / "file.h5", 1)
    assert blocks and sum(WORLD.allgather(len(blocks))) == len(set().union(*WORLD.allgather(blocks)))


@also_on_ranks
@pytest.mark.parametrize(("call", "code"), [("pwrite", errno.ENOSPC), ("fsync", errno.EDQUOT), ("open", errno.EROFS)])
def test_a_failure_on_one_rank_is_an_error_on_all(shared_tmp_path, monkeypatch, call, code, ranks):
    def fail(*_):
        raise OSError(code, "")

    write(path := shared_tmp_path / "file.h5", 1)
    with monkeypatch.context() as patch, pytest.raises(OutputError, match=f"file.h5: {os.strerror(code)}"):
        if LAST:
            patch.setattr(os, call, fail)
        write(path, 2)
    assert_whole(path, 1)


@also_on_ranks
def test_a_folder_that_is_gone(shared_tmp_path, ranks):
    with pytest.raises(OutputError, match="No such file"):
        write(shared_tmp_path / "gone" / "file.h5", 1)


@pytest.mark.mpi
def test_a_rank_that_does_not_see_the_folder_leaves_its_share_to_the_others(shared_tmp_path):
    write(shared_tmp_path / ("elsewhere" if LAST else "") / "file.h5", 1)
    assert_whole(shared_tmp_path / "file.h5", 1)
