import pytest

from tollbook.errors import TollbookError
from tollbook.sandbox.cloudflare import API_TOKEN
from tollbook.stack import readiness
from tollbook.stack.settings import parse


def settings(**given):
    config = {f"tollbook:{name}": value for name, value in given.items()}
    return parse(config, {"CLOUDFLARE_API_TOKEN": API_TOKEN})


def test_a_missing_subdomain_is_told_from_a_missing_permission(account, cloudflare):
    readiness.require_subdomain(account)
    cloudflare.subdomain = None
    with pytest.raises(TollbookError, match="Open Workers & Pages"):
        readiness.require_subdomain(account)
    cloudflare.tokens[API_TOKEN].remove("Workers Scripts Write")
    with pytest.raises(TollbookError, match="permission Workers Scripts: Edit"):
        readiness.require_subdomain(account)


@pytest.mark.parametrize("token", ["MARKER-revoked", "MARKER-for-d1"])
def test_a_token_that_cannot_read_usage_stops_all_but_a_pause(account, cloudflare, token):
    cloudflare.tokens["MARKER-for-d1"] = {"D1 Write"}
    with pytest.raises(TollbookError, match="The analytics token cannot read usage") as refusal:
        readiness.try_analytics(account, settings(analyticsToken=token))
    assert "CLOUDFLARE_ANALYTICS_TOKEN" in str(refusal.value)
    assert "MARKER" not in str(refusal.value)
    assert readiness.try_analytics(account, settings(analyticsToken=token, paused=True)) is None


def test_one_token_for_everything_is_for_trials(account, cloudflare):
    cloudflare.tokens["reader"] = {"Account Analytics Read"}
    assert readiness.try_analytics(account, settings()) is None
    assert "token that deploys it" in readiness.try_analytics(account, settings(live=True))
    assert readiness.try_analytics(account, settings(live=True, analyticsToken="reader")) is None


def test_an_outage_of_analytics_engine_only_warns(account, faults, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    faults.fail("POST .*/analytics_engine/sql", 503, times=None)
    assert "could not be tried" in readiness.try_analytics(account, settings())
