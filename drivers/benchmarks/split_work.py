"""Work that the ranks split exactly, meeting often: the most that a second rank gains on this machine."""

import time

import numpy as np
from mpi4py import MPI

PIECES, MEETINGS = 2, 1500  # a piece takes about a millisecond

if __name__ == "__main__":
    comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
    matrix, vector = rng.random((200, 200)), rng.random(400_000)
    comm.barrier()
    began = time.perf_counter()
    for _ in range(MEETINGS):
        for _ in range(PIECES // comm.size):
            dense, streamed, interpreted = matrix @ matrix, (2 * vector).sum(), sum(range(10_000))
        comm.barrier()
    if comm.rank == 0:
        print(time.perf_counter() - began)
