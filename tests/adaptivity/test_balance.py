"""With all refinement in one corner, cells and a checkpoint's bytes stay spread over eight ranks."""

import json
import sys
from pathlib import Path

import numpy as np

from irgnm_hpc.results.arrays import BLOCK_BYTES
from irgnm_hpc.results.folder import CHECKPOINT


def test_no_rank_of_eight_holds_writes_or_reads_twice_its_share(launch, tmp_path):
    done = launch(sys.executable, "-m", "mpi4py", Path(__file__).with_name("corner_on_ranks.py"), tmp_path, ranks=8)
    assert done.returncode == 0, done.stderr
    counted = json.loads(done.stdout.splitlines()[-1])
    for own, first_count in ((counted["2"], 128), (counted["3"], 162)):
        assert sum(own["cells"]) > 8 * first_count
        assert max(own["peaks"]) <= 2
        assert max(own["cells"]) <= 1.16 * np.mean(own["cells"])
        assert own["same"]
    share = (tmp_path / CHECKPOINT).stat().st_size / 8
    assert share > BLOCK_BYTES and sum(counted["written"]) > 7.5 * share
    assert max(counted["written"]) <= 2 * share
    assert max(counted["read"]) <= 2 * share
    assert max(counted["resumed"]) <= 1.16 * np.mean(counted["3"]["cells"])
