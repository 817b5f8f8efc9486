import json
import re
import subprocess
import sys

import pytest
import yaml
from jsonschema import Draft202012Validator

from tests.catalog.support import FIXTURES, NOW, ROOT, files, write
from tests.catalog.test_properties import EVERY_SHAPE, PLAN
from tollbook.catalog import load, load_files, schema
from tollbook.cli import main

EXAMPLE = FIXTURES / "worked-example"


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("TOLLBOOK_NOW", NOW.isoformat())

    def run(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    return run


def test_check_prints_unit_amounts(run):
    code, out, _ = run("check", "--rates", EXAMPLE / "rates", "--json")
    items = [list(item.values())[:4] for item in json.loads(out)["items"]]
    assert code == 0
    assert items == [
        ["openai", "gpt-3.5", "tokens", "0.0002"],
        ["openai", "gpt-4", "tokens", "0.006"],
        ["replicate", "stable-diffusion-v1", "compute", "0.00004"],
    ]


def test_check_reports_faults_on_standard_error(run, tmp_path):
    code, out, err = run("check", "--rates", write(tmp_path, files("m: {tokens: 1}")), "--json")
    assert (code, out) == (2, "")
    assert err.startswith(f"{tmp_path}/p.yaml:3: ")
    assert run("check", "--rates", tmp_path / "absent")[0] == 2


def test_check_points_out_a_price_in_the_wrong_unit(run, tmp_path):
    code, out, _ = run("check", "--rates", write(tmp_path, files("m: {tokens: 0.15 per token}")))
    assert code == 0
    assert f"Note: {tmp_path}/p.yaml:3: p/m: the tokens price, $150,000.00 per 1M" in out
    assert "plausible" not in run("check")[1]


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert re.fullmatch(r"tollbook \d+\.\d+\S*\n", capsys.readouterr().out)


def test_check_needs_neither_sdk():
    script = "import sys; from tollbook.cli import main; main(['check']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert "yaml" in words
    assert not {"stripe", "pulumi", "httpx", "genai_prices"} & set(words)


def test_the_manual_shows_what_quote_prints(run, tmp_path):
    page = (ROOT / "docs/usage-files.md").read_text("utf-8")
    command, printed = re.search(r"\$ tollbook (.*)\n([\s\S]*?)```", page).groups()
    assert run(*command.split(), "--rates", FIXTURES / "trace-rates") == (0, printed, "")


def test_quote_repeats_a_request_and_looks_ahead(run, tmp_path):
    rates = write(tmp_path, files(EVERY_SHAPE))
    words = "quote", "--rates", rates, "--json"
    lines = json.loads(run(*words, "voice", "--audio", "1.5", "--requests", "4")[1])["lines"]
    assert [(line["measure"], line["quantity"]) for line in lines] == [
        ("audio", "60000"),
        ("requests", "4"),
    ]
    request = "p/chat-latest", "--input", "100K"
    assert json.loads(run(*words, *request)[1])["amount"] == "150"
    assert json.loads(run(*words, *request, "--at", "2027-01-01")[1])["amount"] == "54.1"


def test_quote_prices_a_usage_file(run):
    words = "quote", "--rates", EXAMPLE / "rates", "--usage", EXAMPLE / "usage.csv"
    data = json.loads(run(*words, "--json")[1])
    assert (data["amount"], data["cost"], data["blending"]) == ("83", "58.976", "24.024")
    assert [held["model"] for held in data["held"]] == ["gpt-4-unlisted"]
    text = run(*words)[1]
    assert re.search(r"org_a +2026-11-01 +\$0\.83", text)
    assert re.search(r"gpt-4-unlisted +no such model", text)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("openai/gpt4 --input 1", "did you mean openai/gpt-4?"),
        ("openai/gpt-4", "nothing to price"),
        ("openai/gpt-4 --input 1 --audio 5min", "no price for audio"),
        ("openai/gpt-4 --input 1 --feature x", "no price for the feature 'x'"),
        ("openai/gpt-4 --cached-input 1", "must be at least their sum"),
        ("openai/gpt-4 --input 1.5", "--input: '1.5' must be a whole number"),
        ("--usage u.csv --input 1", "remove the other flags"),
        ("--usage absent.csv", "absent.csv: No such file"),
    ],
)
def test_quote_refuses_what_it_cannot_price(run, words, cause):
    code, out, err = run("quote", "--rates", EXAMPLE / "rates", *words.split())
    assert (code, out) == (2, "")
    assert cause in err


def test_quote_refuses_an_absurd_amount(run, tmp_path):
    rates = write(tmp_path, files(f"m: {{tokens: {'9' * 29} per token}}"))
    code, out, err = run("quote", "--rates", rates, "p/m", "--input", "1000000B")
    assert (code, out) == (2, "")
    assert "p.yaml:3: p/m at $99,999" in err


def test_editors_accept_what_check_accepts_and_flag_a_missing_unit(run):
    published = json.loads(run("check", "--schema")[1])
    Draft202012Validator.check_schema(published)
    editor = Draft202012Validator(published)

    def as_an_editor_reads(text):
        # YAML 1.2, which editors follow, has no dates.
        return yaml.safe_load(re.sub(r"(?<= )(\d{4}-\d\d-\d\d)\b", r"'\1'", text.decode()))

    shipped = [path.read_bytes() for path in (ROOT / "rates").iterdir()]
    for text in *shipped, *files(EVERY_SHAPE, plan=PLAN).values():
        editor.validate(as_an_editor_reads(text))
    assert not editor.is_valid(as_an_editor_reads(files("m: {input: $0.15}")["p.yaml"]))


def test_shipped_files_name_their_schema_source_and_currency():
    for path in (ROOT / "rates").iterdir():
        text = path.read_text("utf-8")
        assert (path.parent / text.split("$schema=")[1].split()[0]).samefile(schema.PATH)
        if path.stem != "plan":
            assert "\nsource: https://" in text
            assert "\ncurrency: usd" in text
    assert load(ROOT / "rates", NOW).upcoming


def test_the_examples_in_the_manual_are_valid():
    page = (ROOT / "docs/rates.md").read_text("utf-8")
    examples = [
        yaml.load(text, yaml.BaseLoader) for text in re.findall(r"(?s)```yaml(.*?)```", page)
    ]
    plan, provider = examples[:2]
    for example in examples[2:]:
        in_plan = example.keys() & {"plan", "overhead", "exchange_rates"}
        (plan if in_plan else provider["models"]).update(example)
    contents = {"plan.yaml": yaml.dump(plan).encode(), "p.yaml": yaml.dump(provider).encode()}
    assert len(load_files(contents, NOW).models) == 11
