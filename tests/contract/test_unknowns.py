import pytest

from tests.contract import lifecycle_probes, probes  # noqa: F401 (they fill PROBES)
from tests.contract.probing import PROBES


@pytest.mark.parametrize("name", PROBES)
def test_the_probe_finds_the_answer(account, name, record_property):
    record_property(name, None)
    answer = PROBES[name](account)
    record_property(name, answer)
    if account.emulator:
        assert answer == getattr(account.emulator.switches, name)
