import json
from pathlib import Path

import pytest

from reporter.manifest import default_settings
from tollbook.stack.settings import Names, SettingsError, changed, parse


def read(environ=None, **given):
    """Settings as Pulumi hands them over: text, with lists and maps as JSON."""
    config = {
        f"tollbook:{name}": value if isinstance(value, str) else json.dumps(value)
        for name, value in given.items()
    }
    return parse(config, environ or {})


def test_nothing_set_gives_the_defaults():
    settings = read()
    assert settings.reporter == default_settings()
    assert (settings.protect, settings.live, settings.rates) == (True, False, Path("rates"))
    assert len(settings.missing()) == 3


def test_every_reporter_setting_can_be_set():
    reporter = read(
        dataset="gateway-usage",
        columns={"cachedInput": "double4", "status": "blob4"},
        failedStatuses=["timeout", 503],
        accounts={"table": "teams", "organization": "id"},
        startAt="2026-11-01T02:00:00+02:00",
        paused=True,
        intervalMinutes=5,
        settleMinutes=2,
        recheckMinutes=[120, 20, 20],
        graceMinutes=4320,
        summaryLagMinutes=10,
        maxQuantity=1000,
        maxCombinations=200,
        spikeFactor=4,
        eventsPerSecond=20,
        queue=True,
        archiveAfterDays=90,
    ).reporter
    assert [name for name, value in default_settings().items() if reporter[name] == value] == []
    assert reporter["start_at"] == 1793491200
    assert reporter["recheck_minutes"] == [20, 120]
    assert reporter["failed_statuses"] == ["timeout", "503"]
    assert reporter["accounts"] == {
        "table": "teams",
        "organization": "id",
        "customer": "stripe_customer_id",
    }


@pytest.mark.parametrize("text", ["2026-11-01", "2026-11-01T00:00:00", "2026-11-01 00:00Z"])
def test_a_start_without_a_zone_is_utc(text):
    assert read(startAt=text).reporter["start_at"] == 1793491200


def test_a_partial_column_map_lies_over_the_defaults():
    settings = read(columns={"model": "blob5", "audio": "double3", "compute": "none"})
    assert settings.reporter["columns"] == {
        "organization": "index1",
        "provider": "blob1",
        "model": "blob5",
        "input": "double1",
        "output": "double2",
        "audio": "double3",
    }
    assert settings.reporter["unlogged"] == ["compute"]
    assert "unlogged" not in read(columns={"audio": "double6"}).reporter


def test_deciding_that_a_column_is_not_logged_is_a_change_of_columns():
    before, after = read(), read(columns={"cache_write": "none"}, paused=True)
    assert (
        changed(before.reporter, after) == changed(after.reporter, before) == ["columns", "paused"]
    )
    assert changed(after.reporter, after) == []


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("pause", True, "did you mean paused?"),
        ("start_at", "2026-11-01", "did you mean startAt?"),
        ("paused", "yes", "true or false"),
        ("dataset", 'usage" OR 1', "letters, digits"),
        ("dataset", "usage\n", "letters, digits"),
        ("columns", "double1", "must be a map"),
        ("columns", {"inptu": "double9"}, "did you mean input?"),
        ("columns", {"input": "blob3"}, "double1 to double20"),
        ("columns", {"input": "double21"}, "double1 to double20"),
        ("columns", {"model": "none"}, "blob1 to blob20"),
        ("columns", {"audio": "double3"}, "both compute and audio from double3"),
        ("columns", dict.fromkeys(("input", "output", "compute"), "none"), "at least one"),
        ("accounts", {"table": "teams; DROP"}, "has a table that must be"),
        ("accounts", {"table": "teams", "databaseId": "crm"}, "UUID"),
        ("accounts", {"customer": "stripe_id"}, "must name a table"),
        ("accounts", {"table": "teams", "database_id": "x"}, "did you mean databaseId?"),
        ("failedStatuses", ["it's"], "letters, digits"),
        ("startAt", "01/11/2026", "ISO date"),
        ("startAt", "2026-13-01", "ISO date"),
        ("startAt", "1793491200", "ISO date"),
        ("intervalMinutes", 7, "must divide an hour"),
        ("intervalMinutes", 0, "must divide an hour"),
        ("eventsPerSecond", 1001, "from 1 to 1000"),
        ("recheckMinutes", [1.5], "whole number"),
        ("archiveAfterDays", 1, "from 45"),
    ],
)
def test_a_bad_setting_is_named_with_its_rule(name, value, said):
    with pytest.raises(SettingsError) as refusal:
        read(**{name: value})
    assert f"tollbook:{name} " in str(refusal.value)
    assert said in str(refusal.value)


def test_every_fault_is_reported_at_once_and_no_secret_with_it():
    with pytest.raises(SettingsError) as refusal:
        read(stripeApiKey="sk_test_MARK ER", alertWebhookUrl="hooks/MARK", queue="maybe")
    assert len(str(refusal.value).splitlines()) == 4
    assert "MARK" not in str(refusal.value)


def test_the_stack_wins_over_the_environment():
    environ = {
        "STRIPE_API_KEY": "sk_test_env\n",
        "CLOUDFLARE_API_TOKEN": "token-env",
        "CLOUDFLARE_ACCOUNT_ID": "env",
    }
    plain = read(environ)
    assert (plain.stripe_api_key, plain.analytics_token) == ("sk_test_env", "token-env")
    assert plain.missing() == []
    config = {
        "tollbook:stripeApiKey": "sk_test_stack",
        "tollbook:accountId": "stack",
        "cloudflare:apiToken": "token-stack",
        "aws:region": "not ours",
    }
    own = parse(config, environ)
    assert (own.stripe_api_key, own.account_id) == ("sk_test_stack", "stack")
    assert own.cloudflare_token == "token-stack"
    assert "sk_test" not in repr(own)
    assert "token-" not in repr(own)


def test_the_analytics_token_has_a_variable_too():
    environ = {"CLOUDFLARE_API_TOKEN": "deploy", "CLOUDFLARE_ANALYTICS_TOKEN": "reader"}
    assert read(environ).analytics_token == "reader"
    assert read(environ, analyticsToken="own").analytics_token == "own"
    # GitHub passes a secret that is not set as an empty string.
    assert read(environ | {"CLOUDFLARE_ANALYTICS_TOKEN": ""}).analytics_token == "deploy"


def test_a_bad_variable_is_named():
    with pytest.raises(SettingsError, match="CLOUDFLARE_API_TOKEN must be the key alone"):
        read({"CLOUDFLARE_API_TOKEN": "Bearer abc"})


@pytest.mark.parametrize("stack", ["Prod", "eu_west", "a.b", "dev-", "x" * 47])
def test_a_stack_name_that_cloudflare_would_refuse(stack):
    with pytest.raises(SettingsError, match="pulumi stack rename"):
        Names.of(stack)


def test_automatic_tax_is_in_the_manifest_only_when_it_is_on():
    assert read(automaticTax=False).reporter == default_settings()
    assert changed(default_settings(), read(automaticTax=True)) == ["automaticTax"]
