import json

import pytest


@pytest.mark.parametrize(
    ("includes", "logged", "said"),
    [
        ("true", 3, "warning: The input of openai/large seems to leave out cached tokens"),
        ("false", 1003, "warning: The input of openai/large seems to include cached tokens"),
        ("true", 1003, "ok"),
        ("false", 3, "ok"),
    ],
)
def test_doctor_compares_the_counts_with_the_cache_setting(
    sandbox, config, tollbook, tmp_path, includes, logged, said
):
    config["tollbook:columns"] = json.dumps({"cached_input": "double4"})
    plan = tmp_path / "rates/plan.yaml"
    plan.write_text(f"{plan.read_text()}input_includes_cached: {includes}\n")
    sandbox.analytics.write("acme", "openai", "large", logged, 5, cached_input=1000)
    sandbox.analytics.write("acme", "openai", "large", 1, 5, cached_input=float("inf"))
    (found,) = (c for c in tollbook("doctor", "--json")["checks"] if c["check"] == "cache setting")
    assert f"{found['status']}: {found['message']}".startswith(said)
