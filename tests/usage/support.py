"""Rates and small files for the tests of usage files. Every row is made up."""

import csv
import io
import json
from decimal import Decimal
from typing import NamedTuple

NOW = "2026-12-21"
DAY = "2026-11-03"
RATES = {
    "plan.yaml": "meter: {event_name: e}\nplan: {key: p, currency: usd}\ntoken_pricing: split\n",
    "openai.yaml": """
provider: openai
models:
  gpt-4o:
    aliases: [gpt-4o-2024-08-06]
    input: 2.50 per 1M tokens
    cached_input: 1.25 per 1M tokens
    output: 10 per 1M tokens
  gpt-5.4:
    input: 2.50 per 1M tokens
    cached_input: 0.25 per 1M tokens
    output: 15 per 1M tokens
    long_context:
      above: 272K tokens
      input: 5 per 1M tokens
      cached_input: 0.50 per 1M tokens
      output: 22.50 per 1M tokens
  painter: {requests: 0.04 per request}
""",
    "anthropic.yaml": """
provider: anthropic
input_includes_cached: false
models:
  sonnet:
    input: 3 per 1M tokens
    cached_input: 0.30 per 1M tokens
    cache_write: 3.75 per 1M tokens
    output: 15 per 1M tokens
    long_context:
      above: 200K tokens
      input: 6 per 1M tokens
      cached_input: 0.60 per 1M tokens
      cache_write: 7.50 per 1M tokens
      output: 22.50 per 1M tokens
""",
    "google.yaml": """
provider: google
models:
  flash: {input: 0.30 per 1M tokens, cached_input: 0.03 per 1M tokens, output: 2.50 per 1M tokens}
""",
    "openrouter.yaml": """
provider: openrouter
models:
  openai/o3: {input: 2 per 1M tokens, cached_input: 0.50 per 1M tokens, output: 8 per 1M tokens}
""",
}


class Quote(NamedTuple):
    data: dict
    text: str  # on one line

    @property
    def dollars(self):
        return str(Decimal(self.data["amount"]).scaleb(-2).normalize() + 0)

    @property
    def quantities(self):
        return {line["measure"]: int(line["quantity"]) for line in self.data["lines"]}

    @property
    def organizations(self):
        return [each["organization"] for each in self.data["customers"]]

    @property
    def held(self):
        return [(each["model"], each["reason"], each["requests"]) for each in self.data["held"]]

    def notes(self, kind):
        return {note["name"]: note["total"] for note in self.data["notes"] if note["kind"] == kind}


def row(model="openai/gpt-4o", **cells):
    provider, _, name = model.partition("/")
    return {"timestamp": DAY, "organizationId": "a", "provider": provider, "model": name, **cells}


def as_csv(rows):
    out = io.StringIO()
    writer = csv.DictWriter(out, list(dict.fromkeys(key for each in rows for key in each)))
    writer.writeheader()
    for each in rows:
        writer.writerow({k: json.dumps(v) if isinstance(v, dict) else v for k, v in each.items()})
    return out.getvalue()


def as_bytes(content):
    if isinstance(content, list):
        content = "".join(f"{json.dumps(each)}\n" for each in content)
    return content if isinstance(content, bytes) else content.encode()


FORMS = {
    "csv": as_csv,
    "json lines": list,
    "document": lambda rows: json.dumps({"success": True, "result": rows}, indent=1),
}
