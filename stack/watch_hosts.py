"""Run Open MPI 5.0's mpiexec, and fail unless its job ends. If it loses a host it exits with 0, at times in silence."""

import contextlib
import os
import re
import select
import signal
import subprocess
import sys
from typing import IO

PASSED_ON = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
PIPE_BYTES = 1 << 20  # more than the pipe holds, so that a read ends where a write did

# The launcher's trace of its states, which the user is not shown. It writes each line at once.
TRACE = re.compile(rb"\[[^\s\]]+\] \[[^\s\]]+@0,\d+\] \[[\d.]+\] ACTIVAT(?:E|ING) .*\n")
JOB_ENDED = re.compile(rb"JOB \S+@1 STATE NORMALLY TERMINATED")


def next_output(pipe: IO[bytes]) -> bytes:
    """Python would not handle a signal that came just before a blocking read until that read ends."""
    while not select.select([pipe], [], [], 0.1)[0]:
        pass
    return pipe.read(PIPE_BYTES)


def watched(command: list[str]) -> int:
    tracing = {"PRTE_MCA_state_base_verbose": "1"}
    launcher = subprocess.Popen(command, stderr=subprocess.PIPE, bufsize=0, env=os.environ | tracing)
    assert launcher.stderr
    for number in PASSED_ON:
        signal.signal(number, lambda number, _: launcher.send_signal(number))
    began = ended = False
    while output := next_output(launcher.stderr):
        for line in TRACE.findall(output):
            began, ended = True, ended or bool(JOB_ENDED.search(line))
        with contextlib.suppress(OSError):  # a closed terminal must not end the watch
            sys.stderr.buffer.write(TRACE.sub(b"", output))
            sys.stderr.buffer.flush()
    status = launcher.wait()
    if status == 0 and began and not ended:
        print("irgnm-hpc: mpiexec lost a host, and the job did not finish.", file=sys.stderr)
        return os.EX_TEMPFAIL  # as an interrupted solve does, so that a job is requeued
    return 128 - status if status < 0 else status


if __name__ == "__main__":
    sys.exit(watched(sys.argv[1:]))
