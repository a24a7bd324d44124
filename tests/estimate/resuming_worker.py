"""One of two hosts that save a batch, and then resume it from folders that differ."""

import shutil
import sys
from pathlib import Path

import jax


def main(root, port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    import numpy as np
    import pytest

    import jaxbridge as jb
    from tests.estimate.saving_worker import maker, truth
    from tests.helpers import assert_recovers

    y, make, mesh = np.linspace(1, 4, 40), maker(modes="off"), jax.make_mesh((2,), ("devices",))

    def run(folder, y=y):
        batch = jb.bridge_batch(jax.random.key(0), make, y, mesh=mesh, save=folder, method="normal")
        assert_recovers(batch, truth(y), 0.003)
        assert sum(len(jb.load(file)) for file in folder.glob("members-*")) == len(y)

    run(shared := root / "shared")
    (own := root / f"disk-{rank}").mkdir()
    for file in sorted(shared.glob("members-*"))[:rank]:  # cut off when only host 1 had written its first file
        shutil.copy(file, own)
    with pytest.raises(jb.InputError, match="the data differ" if rank else "Another host"):
        run(own, y + 1)
    run(own)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
