import pytest

from tests.catalog.support import NOW, catalog, faults, faults_in, files, write
from tollbook.catalog import CatalogError, load

FINE = "m: {tokens: 1 per 1M tokens}"
TIERS = "{graduated: [{up_to: 5, price: free}, {price: 1 per token}]}"


def test_every_fault_is_reported_at_once_with_its_line():
    models = """
        a:
          inptu: 1 per 1M tokens
          output: 0.60
        b:
          aliases: [a, x]
          tokens: -1 per 1M tokens
        c:
          aliases: [x]
          compute: 1 per second
          compute: 2 per second
    """
    contents = files(models, plan="markup: 10")
    contents["q.yml"] = b"provider: p\nmodels:\n  c: {tokens: free}\n"
    assert faults_in(contents) == [
        "p.yaml:4: unknown key 'inptu': did you mean 'input'?",
        "p.yaml:5: output: '0.60' has no unit: write the provider's own, as in '0.6 per 1M tokens'",
        "p.yaml:7: duplicate alias 'a', which is a model at p.yaml:3: "
        "a name can have only one price",
        "p.yaml:8: tokens: '-1' is negative; it must be zero or more",
        "p.yaml:10: duplicate alias 'x', which is an alias of 'b' at p.yaml:7: "
        "a name can have only one price",
        "p.yaml:12: duplicate key 'compute', first on line 11: keep only one",
        "plan.yaml:3: markup: '10' needs a percent sign, as in 10%",
        "q.yml:3: duplicate model 'c', first at p.yaml:9: keep only one",
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("tokens: 0,15 per 1M tokens", "decimal comma: write 0.15"),
        ("tokens: 1,500 per 1M tokens", "ambiguous: write 1500 or 1.5"),
        ("tokens: 1 per 1.000 tokens", "ambiguous"),
        ("tokens: 1 per 1,500K tokens", "ambiguous"),
        ("tokens: 1 per 1M", "has no unit"),
        ("characters: 1/M", "has no unit"),
        ("output: 1 per 1M input tokens", "is a price for input"),
        ("tokens: 1 per 1M tokns", "did you mean 'tokens'?"),
        ("tokens: 1 per second", "wrong unit"),
        ("tokens: 1 per 0 tokens", "whole number of tokens"),
        ("tokens: €1 per 1M tokens", "not in usd"),
        ("tokens: NaN per 1M tokens", "not a number"),
        (f"tokens: {'9' * 31} per token", "at most 30 digits"),
        ("tokens: 0.000000001 per 1M tokens", "one part in 100,000"),
        ("tokens:", "is empty"),
        ("tokens: [1 per token]", "must be a single value"),
        ("cache_read: 1 per token", "did you mean 'cached_input'?"),
        ("name: x", "has no price"),
        ("{tokens: 1 per token, input: 1 per token}", "already prices input and output"),
        ("{tokens: free, token_pricing: splt}", "write blended or split"),
        ("{tokens: free, blend: 120% input}", "a share up to 100%"),
        ("{tokens: free, token_pricing: split, blend: 80% input}", "no effect"),
        ("{tokens: free, overhead: 1 per second}", "no effect"),
        ("{tokens: free, markup: -101%}", "negative"),
        ("{tokens: free, aliases: x}", "must be a list"),
        (f"{{tokens: free, name: {'n' * 101}}}", "a rate card allows 100"),
        ("{tokens: free, long_context: {tokens: free}}", "needs `above:`"),
        ("{input: free, output: free, long_context: {above: 1, input: free}}", "input, output"),
        ("{tokens: free, features: {f: 1 per minute}}", "no price in that unit"),
        ("{audio: free, compute: free, features: {f: 1 per minute}}", "both audio and compute"),
        ("{audio: free, features: {a+b: 1 per minute}}", "use letters"),
        ("tokens: {price: free, block: 15 seconds}", "only to `audio` and `compute`"),
        ("tokens: {price: free, package: 1 per token}", "exactly one of"),
        ("tokens: {volume: [{price: free}]}", "at least 2"),
        ("tokens: {volume: [{price: free}, {price: free}]}", "needs `up_to:`"),
        ("tokens: {volume: [{up_to: 1, price: free}, {up_to: 2, price: free}]}", "has no end"),
        (
            "tokens: {volume: [{up_to: 2, price: 0}, {up_to: 2, price: 0}, {price: 0}]}",
            "above the tier before",
        ),
        (f"{{input: {TIERS}, output: free}}", "cannot be blended"),
        ("{tokens: free, from: {01/02/2027: {tokens: free}}}", "day first or month first"),
        ("{tokens: free, from: {2099-01-01: {tokens: 1e-15 per token}}}", "too fine"),
        ("{tokens: free, from: {2027-01-01: {}, 1 Jan 2027: {}}}", "the same moment"),
    ],
)
def test_a_faulty_model_gets_one_message_that_names_the_cause(line, cause):
    (fault,) = faults(f"m:\n  {line}")
    assert fault.startswith(("p.yaml:3: ", "p.yaml:4: "))
    assert cause in fault


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ("budgets:\n  default: 1,500", "ambiguous"),
        ("budgets: {default: 1,500}", "a comma ends the value"),
        ("budgets: {default: 1.500}", "too many decimal places"),
        ("fee: 20", "under `plan:`"),
        ("billing: metered", "write rate_card or prepriced"),
        ("exchange_rates: {eur: 0}", "everything free"),
        ("guards: {overrides: [{change: c, reason: ''}]}", "reason is empty"),
        ("guards: {overrides: [{model: m, change: c, reason: r}]}", "provider/model"),
        ("guards: {plausible: {tokens: [2 per token, 1 per token]}}", "lowest price first"),
        ("guards:\n\tmax_change: 1%", "not tabs"),
        ("---\nmarkup: 1%", "second YAML document"),
        ("markup: !!python/name:os.getcwd", "is not allowed"),
        ("markup: &a [*a]", "no finished anchor"),
        ("markup: \x00", "control character"),
        (f"markup: {'[' * 100_000}", "more than 20 levels"),
        ("#" * 2_000_000, "limit of 2 MB"),
    ],
    ids=lambda text: text[:30].encode("unicode_escape").decode(),
)
def test_a_faulty_plan_gets_one_message_that_names_the_cause(plan, cause):
    (fault,) = faults(FINE, plan=plan)
    assert fault.startswith("plan.yaml:")
    assert cause in fault


def test_a_decimal_comma_between_braces_is_not_read_as_zero():
    (fault,) = faults("m: {tokens: 0,15 per 1M tokens}")
    assert "a comma ends the value" in fault


def test_an_alias_bomb_is_refused_before_it_is_expanded():
    levels = [f"x{n}: &x{n} [{', '.join([f'*x{n - 1}'] * 9)}]" for n in range(1, 15)]
    (fault,) = faults(FINE, plan="\n".join(["x0: &x0 lol", *levels]))
    assert "more than 200,000 values" in fault


def test_aliases_cannot_nest_past_the_limit():
    levels = [f"x{n}: &x{n} [*x{n - 1}]" for n in range(1, 2000)]
    (fault,) = faults(FINE, plan="\n".join(["x0: &x0 lol", *levels]))
    assert "more than 20 levels" in fault


def test_a_name_in_a_legacy_code_page_is_refused():
    contents = files("m: {name: Café, tokens: free}")
    (fault,) = faults_in({name: text.decode().encode("cp1252") for name, text in contents.items()})
    assert fault.startswith("p.yaml:3: ")
    assert "save the file as UTF-8" in fault


def test_dollar_prices_are_never_taken_for_another_currency():
    (fault,) = faults(FINE, provider="currency: usd", currency="eur")
    assert "exchange_rates" in fault


def test_two_items_may_not_share_a_meter_value():
    (fault,) = faults("m: {audio: free, compute: free}\nm/audio: {audio: free}")
    assert "both be metered as 'm/audio'" in fault


def test_only_a_rate_card_is_limited_to_500_rates_and_at_every_date():
    full = "\n".join(f"m{n:03}: {{tokens: free}}" for n in range(500))
    assert len(catalog(full).items) == 500
    over = f"{full}\nz: {{tokens: free}}"
    assert faults(over)[0].startswith("p.yaml:503: 501 rates, and a Stripe rate card holds 500")
    later = f"{full}\nz: {{from: {{2027-01-01: {{tokens: free}}}}}}"
    assert "501 rates from 2027-01-01" in faults(later)[0]
    assert len(catalog(over, plan="billing: prepriced").items) == 501


def test_what_a_rate_card_only_approximates_is_noted():
    models = f"m: {{tokens: {TIERS}, from: {{2027-01-01: {{markup: 1%}}}}}}"
    dated, tiered = catalog(models).notes
    assert "cannot schedule" in dated
    assert "start counting again" in tiered
    assert catalog(models, plan="billing: prepriced").notes == ()
    assert catalog(FINE).notes == ()


def test_no_rate_file_is_passed_over_in_silence(tmp_path):
    other = b"provider: q\nmodels: {m: {tokens: free}}"
    write(tmp_path, files(FINE) | {"Q.YML": other, ".#p.yaml": b"[", "README.md": b"["})
    (tmp_path / "old").mkdir()
    write(tmp_path / "old", {"r.yaml": other})
    found = load(tmp_path, NOW)
    assert [model.provider for model in found.models] == ["p", "q"]
    assert "old is not read" in found.notes[0]
    write(tmp_path, {"r.yaml.txt": other})
    with pytest.raises(CatalogError, match=r"remove \.txt"):
        load(tmp_path, NOW)


def test_a_missing_plan_does_not_hide_other_faults():
    (missing,) = faults_in({"p.yaml": files(FINE)["p.yaml"]})
    assert missing.startswith("plan.yaml: this file is missing")
    assert len(faults_in({"p.yaml": files("m: {tokens: 1}")["p.yaml"]})) == 2


def test_a_catalog_needs_a_price():
    (fault,) = faults("")
    assert "no model has a price" in fault
