import pytest

from reporter.rating.statuses import failed, known


@pytest.mark.parametrize("status", ["error", " ERROR ", "Failure", "failed", "400", "499", "500.0"])
def test_a_failure(status):
    assert (failed(status), known(status)) == (True, True)


@pytest.mark.parametrize("status", ["", " ", "200", "200.0", "399", "0", "OK", "Success"])
def test_a_success(status):
    assert (failed(status), known(status)) == (False, True)


@pytest.mark.parametrize("status", ["timeout", "cancelled", "-1", "500.5", "5e2", "9" * 5000])
def test_any_other_status_is_billed_and_unknown(status):
    assert (failed(status), known(status)) == (False, False)


def test_a_list_of_failures_replaces_the_words_and_keeps_the_codes():
    listed = ["Timeout"]
    assert [failed(status, listed) for status in ("timeout", "503", "error")] == [True, True, False]
    assert [known(status, listed) for status in ("TIMEOUT", "error")] == [True, False]
