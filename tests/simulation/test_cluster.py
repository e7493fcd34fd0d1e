import time

import pytest
from distributed import LocalCluster

from iabtrial.errors import Unavailable
from iabtrial.simulation.engine.batches import cluster


@pytest.mark.parametrize("during", [True, False])
@pytest.mark.slow
def test_a_scheduler_that_goes_away_is_a_clear_error(during):
    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "scheduler_kwargs": loopback}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **options) as local:

        def study():
            with cluster(local.scheduler_address) as run:
                results = run(time.sleep, [0.2] * 50) if during else None
                local.sync(local.scheduler.close)
                list(results or run(abs, [1]))

        with pytest.raises(Unavailable, match="went away"):
            study()
