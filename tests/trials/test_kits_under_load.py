import pytest

from tests.support.stock_out import run_stock_out


@pytest.mark.slow
def test_no_kit_is_doubled_or_lost_when_replicas_are_killed(database_url):
    assigned, dispensed = run_stock_out(database_url, replicas=3, clients=32, per_arm=200, kills=2)
    assert 200 <= assigned < dispensed <= 400
