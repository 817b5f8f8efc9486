from datetime import date, time
from decimal import Decimal
from pathlib import Path

import pytest
from genai_prices import data_snapshot, types

from tests.review.rates import (
    OPENAI,
    SHAPES,
    TODAY,
    edited,
    folder,
    models,
    usage_file,
    with_reason,
)
from tollbook.catalog import load
from tollbook.review import upstream

RATES = Path("rates")
FILE = RATES / "prices.yaml"


def price(**fields):
    return types.ModelPrice(
        **{k: Decimal(v) if isinstance(v, str) else v for k, v in fields.items()}
    )


def rising(before, after):
    start = types.StartDateConstraint(date(2027, 1, 1))
    return [
        types.ConditionalPrice(None, prices=before),
        types.ConditionalPrice(start, prices=after),
    ]


def tiered(base, long):
    return types.TieredPrices(Decimal(base), [types.Tier(200_000, Decimal(long))])


@pytest.fixture
def catalogue(monkeypatch):
    """Puts a made-up provider `acme` in the place of the real catalogue."""

    def use(seller="acme", **prices):
        listed = [
            types.ModelInfo(n, types.ClauseStartsWith(n), prices=p) for n, p in prices.items()
        ]
        provider = types.Provider(seller, "Acme", "acme", models=listed)
        snapshot = data_snapshot.DataSnapshot([provider], from_auto_update=False)
        monkeypatch.setattr(upstream, "get_snapshot", lambda: snapshot)

    return use


@pytest.fixture
def plain_openai(catalogue):
    """The real prices of two models, without their caches, searches and variants."""
    mini = price(input_mtok="0.15", output_mtok="0.6")
    catalogue(
        "openai", **{"gpt-4o": price(input_mtok="2.5", output_mtok="10"), "gpt-4o-mini": mini}
    )


def test_the_shipped_rates_agree_with_the_pinned_catalogue(tollbook):
    result = tollbook("sync", "--rates", Path(__file__).parents[2] / "rates", "--json")
    assert (result.code, result.json["differences"], result.json["conflicts"]) == (0, [], [])
    assert result.json["compared"] > 20


def test_sync_reports_without_writing(tollbook, plain_openai):
    stale = edited(OPENAI, "0.60 per", "0.50 per")
    folder(RATES, stale)
    result = tollbook("sync", "--json")
    (found,) = result.json["differences"]
    assert (result.code, found["ours"], found["upstream"]) == (1, "50", "60")
    assert found["place"] == f"{FILE}:9"
    assert FILE.read_text() == stale


LAYOUT = """\
# Café prices: 9 per 1M tokens
provider: openai
models:

    gpt-4o:      # checked by Zoë
        input:   "$%s / 1,000 tokens"    # was 5
        output:  %s per 1M tokens
    gpt-4o-mini: {name: Zoë's, input: %s/1M tokens, output: 0.600 per 1M tokens}"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_write_changes_only_the_numbers(tollbook, plain_openai, codec, newline):
    def content(*prices):
        return (LAYOUT % prices).replace("\n", newline).encode(codec)

    folder(RATES, content("0.003", "11", ".2"))
    assert tollbook("sync", "--write").code == 0
    assert FILE.read_bytes() == content("0.0025", "10", "0.15")
    assert tollbook("sync").code == 0


def test_a_comment_in_a_legacy_code_page_survives(tollbook, plain_openai):
    folder(RATES, ("# Café\n" + edited(OPENAI, "0.60", "0.50")).encode("cp1252"))
    assert tollbook("sync", "--write").code == 0
    assert FILE.read_bytes() == ("# Café\n" + OPENAI).encode("cp1252")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            "a:\n   tokens: 1 per 1M tokens  # now\n\n# next\nb: {tokens: 5 per 1M tokens}",
            "a:\n   tokens: 2 per 1M tokens  # now\n   from:\n      2027-01-01:\n"
            "         tokens: 2.20 per 1M tokens\n\n# next\nb: {tokens: 5 per 1M tokens}",
        ),
        (
            "a: {tokens: 2 per 1M tokens}",
            "a: {from: {2027-01-01: {tokens: 2.20 per 1M tokens}}, tokens: 2 per 1M tokens}",
        ),
        (
            "a: {tokens: 9/1M tokens, from: {1 Jan 2027: {tokens: 3/1M tokens},\n"
            "  2026-01-01: {tokens: 3/1M tokens}}}",
            "a: {tokens: 9/1M tokens, from: {1 Jan 2027: {tokens: 2.20/1M tokens},\n"
            "  2026-01-01: {tokens: 2/1M tokens}}}",
        ),
    ],
)
def test_dated_prices_are_written_under_their_date(tollbook, catalogue, before, after):
    catalogue(a=rising(price(input_mtok="2"), price(input_mtok="2.2")))
    folder(RATES, models(before))
    assert tollbook("sync", "--write").code == 0
    assert FILE.read_text() == models(after)
    assert tollbook("sync").code == 0


def test_a_dated_price_keeps_the_block(tollbook, catalogue):
    catalogue(a=rising(price(audio_hours="0.6"), price(audio_hours="0.72")))
    folder(RATES, models("a:\n  audio: {price: 0.01 per minute, block: 15 seconds}"))
    assert tollbook("sync", "--write").code == 0
    (later,) = load(RATES, TODAY.replace(year=2027)).models
    assert (later.items[0].display, later.blocks) == ("$0.012 per minute", {"audio": 15_000})


def test_every_shape_is_written_or_listed(tollbook, catalogue):
    catalogue(
        chat=price(input_mtok="3", cache_read_mtok="0.33", cache_write_mtok="4", output_mtok="15"),
        long=price(input_mtok=tiered(2, 5), output_mtok=tiered(2, 5)),
        speech=price(audio_hours="0.16"),
        voice=price(input_mchars="70"),
        bulk=price(input_mchars="50.000000000000002"),
        moderate=price(requests_kcount="0.008"),
    )
    folder(RATES, SHAPES)
    result = tollbook("sync", "--write", "--json")
    expected = SHAPES
    for old, new in ("0.30", "0.33"), ("3.75", "4"), ("s: 4", "s: 5"), ("0.0025", "0.0026666667"):
        expected = edited(expected, f"{old} per", f"{new} per")
    assert FILE.read_text() == expected
    left = [(d["model"], d["upstream"]) for d in result.json["differences"] if d["obstacle"]]
    assert (result.code, left) == (1, [("moderate", "1200"), ("voice", "7")])
    assert [each["model"] for each in result.json["skipped"]] == ["acme/gpu", "acme/speech"]
    assert tollbook("sync", "--json").json["differences"] == [
        each for each in result.json["differences"] if each["obstacle"]
    ]


def test_a_price_shared_through_an_anchor_is_left_alone(tollbook, catalogue):
    catalogue(a=price(input_mtok="1.2"), b=price(input_mtok="1"))
    text = models("a: &usual\n  tokens: 1 per 1M tokens\nb: *usual")
    folder(RATES, text)
    result = tollbook("sync", "--write")
    assert (result.code, FILE.read_text()) == (1, text)
    assert "YAML anchor" in result.out


@pytest.mark.parametrize("wrong", ["71000", "0.00071"])
def test_a_wrong_unit_upstream_is_neither_synced_nor_added(tollbook, catalogue, wrong):
    catalogue(a=price(input_mtok=wrong), b=price(input_mtok="1.1"), new=price(input_mtok=wrong))
    text = models("a: {tokens: 0.71 per 1M tokens}\nb: {tokens: 1 per 1M tokens}")
    folder(RATES, text)
    synced = tollbook("sync", "--write", "--json")
    assert synced.code == 1
    assert {each["guard"] for each in synced.json["blocked"]} == {"max_change", "plausible"}
    added = tollbook("add", "acme/new")
    assert (added.code, FILE.read_text()) == (1, edited(text, ": 1 per", ": 1.10 per"))

    folder(RATES, text, with_reason(added.out[added.out.index("guards:\n") :]))
    assert tollbook("add", "acme/new").code == 0
    assert load(RATES, TODAY).find("acme", "new")


def test_an_upstream_model_without_a_usable_price_is_not_free(tollbook, catalogue):
    by_night = types.TimeOfDateConstraint(
        time(0, tzinfo=TODAY.tzinfo), time(6, tzinfo=TODAY.tzinfo)
    )
    hourly = [types.ConditionalPrice(by_night, prices=price(input_mtok="2"))]
    catalogue(a=price(), b=hourly, new=price())
    text = models("a: {tokens: 1 per 1M tokens}\nb: {tokens: 1 per 1M tokens}")
    folder(RATES, text)
    out = tollbook("sync", "--write").out
    assert "does not mean that it is free: acme/a" in out
    assert "time of day: acme/b" in out
    assert tollbook("add", "acme/new").code == 2
    assert FILE.read_text() == text


def test_a_prefix_never_matches(tollbook):
    made_up = "claude-sonnet-4-5-made-up"
    assert data_snapshot.get_snapshot().find_provider_model(made_up, None, "anthropic", None)
    folder(RATES)
    refused = tollbook("add", f"anthropic/{made_up}")
    assert refused.code == 2
    assert "no anthropic model called exactly" in refused.err
    assert "prices: gpt-4o" in tollbook("add", "openai/gpt-4o-made-up").err

    assert tollbook("add", "anthropic/claude-sonnet-4-5").code == 0
    tokens = {"outputTokens": 10**6}
    rows = ("a", f"anthropic/{made_up}", tokens), ("a", "openai/gpt-4o-mini-2024-07-18", tokens)
    usage = usage_file(Path("usage.jsonl"), *rows)
    impact = tollbook("diff", RATES, RATES, "--usage", usage, "--json").json["impact"]
    assert (impact["new"], [each["model"] for each in impact["held"]]) == ("60", [made_up])

    folder(Path("other"), models(f"{made_up}: {{input: 1 per 1M tokens}}", "anthropic"))
    assert tollbook("sync", "--rates", "other", "--json").json["compared"] == 0


def test_an_alias_with_another_upstream_price_is_a_finding(tollbook):
    folder(RATES, edited(OPENAI, "gpt-4o:", "gpt-4o:\n    aliases: [gpt-4o-2024-05-13]"))
    result = tollbook("sync")
    assert result.code == 1
    assert "upstream prices gpt-4o-2024-05-13 differently from gpt-4o" in result.out


@pytest.mark.parametrize("ending", ["", "\n", "\n\n# the end\n", "\nmarkup: 5%\n"])
def test_add_appends_in_the_file_s_own_style(tollbook, catalogue, ending):
    catalogue(new=price(input_mtok="0.1", output_mtok="0.4"))
    start = "provider: acme\nmodels:\n    old:\n        tokens: 1 per 1M tokens"
    added = "\n    new:\n        input: 0.10 per 1M tokens\n        output: 0.40 per 1M tokens"
    folder(RATES, (start + ending).replace("\n", "\r\n"))
    assert tollbook("add", "acme/new").code == 0
    assert FILE.read_bytes().decode() == (start + added + ending).replace("\n", "\r\n")
    again = tollbook("add", "acme/new")
    assert again.code == 2
    assert f"{FILE}:5: acme/new is already priced" in again.err


@pytest.mark.parametrize(
    "name",
    [
        "google/gemini-3.8-flash",
        "google/gemini-3.1-pro-preview",
        "openai/whisper-1",
        "openai/tts-1",
        "openai/gpt-5.4",
        "openai/gpt-realtime",
        "anthropic/claude-sonnet-4-5",
    ],
)
def test_what_add_writes_is_valid_and_in_sync(tollbook, name):
    folder(RATES, models("gpu: {compute: 1 per hour}"))
    assert tollbook("add", name).code == 0
    result = tollbook("sync", "--json")
    assert (result.code, result.json["compared"]) == (0, 1)
    assert name not in [each["model"] for each in result.json["skipped"]]


@pytest.mark.parametrize(
    ("name", "lacked"),
    [
        ("openai/gpt-realtime", "output_audio"),
        ("openai/gpt-5.4", "input_long@flex"),
        ("anthropic/claude-sonnet-4-5", "cache_write_1h_long"),
        ("google/gemini-3.8-flash", "web_search"),
    ],
)
def test_a_missing_kind_of_price_is_found_and_written(tollbook, name, lacked):
    provider, model = name.split("/")
    folder(
        RATES, models(f"{model}:\n  input: 2 per 1M tokens\n  output: 9 per 1M tokens", provider)
    )
    found = tollbook("sync", "--json")
    assert found.code == 1
    assert lacked in [each["measure"] for each in found.json["differences"] if each["ours"] is None]
    assert "missing" in tollbook("sync", "--write").out
    assert tollbook("sync").code == 0

    folder(Path("added"), models("gpu: {compute: 1 per hour}"))
    tollbook("add", name, "--rates", "added")
    for at in TODAY, TODAY.replace(year=2027):
        synced, added = (load(Path(n), at).find(provider, model) for n in (RATES, "added"))
        assert [i.costs for i in synced.items] == [i.costs for i in added.items]


def test_one_of_several_thresholds_is_corrected_in_place(tollbook, catalogue):
    steps = [types.Tier(32_000, Decimal(2)), types.Tier(128_000, Decimal(3))]
    later = [steps[0], types.Tier(128_000, Decimal(4))]
    before, after = (price(input_mtok=types.TieredPrices(Decimal(1), s)) for s in (steps, later))
    catalogue(a=rising(before, after))
    text = (
        "a:\n  input: 1 per 1M tokens\n  long_context:\n"
        "    - {above: 32K, input: 2 per 1M tokens}\n    - {above: 128K, input: %s per 1M tokens}"
    )
    folder(RATES, models(text % "2.9"))
    assert tollbook("sync", "--write").code == 0
    assert FILE.read_text().startswith(models(text % "3").rstrip())
    items = load(RATES, TODAY.replace(year=2027)).items
    assert [item.display[:2] for item in items] == ["$1", "$2", "$4"]


def test_a_percentage_that_upstream_does_not_have_is_a_finding(tollbook):
    model = "o1-pro: {input: 150 per 1M tokens, variants: {batch: -40%}}"
    folder(RATES, models(model, "openai"))
    result = tollbook("sync")
    assert result.code == 1
    assert "the variant batch is -50% upstream, not -40%" in result.out
