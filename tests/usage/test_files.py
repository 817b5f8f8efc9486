import gzip
import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tollbook.catalog.moments import parse_moment
from tollbook.catalog.usage import Usage, read_usage
from tollbook.errors import TollbookError

HEADER = "timestamp,organizationId,provider,model,inputTokens,outputTokens,computeSeconds"
ROW = "2026-11-23T14:05:00Z,Müller,p,3.10,1500,,12.5"
CLEAN = f"{HEADER}\n{ROW}\n"
WHEN = datetime(2026, 11, 23, 14, 5, tzinfo=UTC)
EXPECTED = Usage(WHEN, "Müller", "p", "3.10", 1500, 0, Decimal("12.5"))
OBJECT = (
    '{"timestamp": 1795442700, "organizationId": "Müller", "provider": "p", "model": 3.10, '
    '"inputTokens": 1500.0, "outputTokens": null, "computeSeconds": 12.5, "trace": {"a": [1]}}'
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "usage"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_usage(path))

    return read


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace("12.5", "12,5"),
    "title and blank rows": f'"Usage, November",,\n\n{HEADER}\n,,,,,,\n{ROW}\n\n',
    "repeated header": f"{HEADER}\n{CLEAN}",
    "header case": CLEAN.replace("inputTokens", " Input Tokens").replace("ionId", "ION_ID"),
    "thousands": CLEAN.replace("1500", '"1,500"'),
    "full exponent": CLEAN.replace("12.5", "1.25E+01"),
    "spare column in cp1252": f"{HEADER},note\n{ROW},".encode() + b"caf\xe9\n",
    "json lines": f"\n{OBJECT}\n\n",
    "a json list": f"[\n {OBJECT}\n]",
    "a list on one line": f"[{OBJECT}]",
    "an object over several lines": OBJECT.replace(", ", ",\n"),
    "the answer of an api": f'{{"ok": true,\n"errors": [], "events": [{OBJECT}]}}',
    "pages of an api": f'{{"data": [{OBJECT}]}}\n{{"data": []}}',
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "date as the header": CLEAN.replace("timestamp", "Date"),
    "a row of totals": f"{CLEAN}Total,,,,1500,,12.5",
    "a subtotal": f"{HEADER}\n,Müller total,,,1500,,12.5\n{ROW}",
    "a last row of sums": f"{CLEAN},,,,1500,,12.5",
    "a prompt in a cell": f'{HEADER},prompt\n{ROW},"{"word " * 50_000}\nmore"',
    "json lines in utf-16": OBJECT.encode("utf-16"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_ways_to_save_a_file_give_the_same_rows(read, content):
    assert read(content) == [EXPECTED]


REFUSED = {
    ":1: this file is empty": "\n",
    "this file is a workbook": b"PK\x03\x04....",
    ":1: found no header": ROW,
    ":1: no organizationId column": CLEAN.replace("organizationId", "team"),
    "did you mean inputTokens?": CLEAN.replace("inputTokens", "inputToken"),
    "no quantity to bill.*'tokens'": "timestamp,organizationId,provider,model,tokens\n",
    "'Output': did you mean outputTokens?": CLEAN.replace("outputTokens", "Output"),
    "'compute': did you mean computeSeconds?": CLEAN.replace("computeSeconds", "compute"),
    "mean the same": CLEAN.replace("outputTokens", "input_tokens"),
    ":2: organizationId: .* not valid UTF-8": CLEAN.encode("cp1252"),
    ":2: organizationId: is empty": CLEAN.replace("Müller", ""),
    ":2: 8 cells under 7": CLEAN.replace("1500,,12.5", "1,500,,"),
    ":2: inputTokens: '1.500' is ambiguous": CLEAN.replace("1500", "1.500"),
    ":2: inputTokens: '1,500' is ambiguous": CLEAN.replace(",", ";").replace("1500", "1,500"),
    ":2: computeSeconds: '1,500' is ambiguous": CLEAN.replace("12.5", '"1,500"'),
    "not a whole number": CLEAN.replace("1500", "1.5"),
    "may have lost digits": CLEAN.replace("1500", "1.2E+07"),
    "is negative": CLEAN.replace("1500", "-1"),
    "'NaN' is not a number": CLEAN.replace("12.5", "NaN"),
    "too large": CLEAN.replace("1500", "1" + "0" * 18),
    ":3: timestamp: 'Total'": f"{CLEAN}Total,Müller,p,m,1500,,12.5",
    ":3: this row has no time": f"{CLEAN},,,,1500,,12.5\n{ROW}",
    ":2: not valid CSV": CLEAN.replace("Müller", '"Müller') + ROW,
    ":3: this line is over the limit": CLEAN + "x" * 1_000_001,
    ":2: not JSON Lines": f"{OBJECT}\n{OBJECT[:-1]}",
    ":3: not valid JSON": f"[\n{OBJECT}\n{OBJECT}]",
    ":1: a row in JSON must be an object": f"[{OBJECT}, 5]",
    "has no rows": "[]",
    "nested too deeply": '{"a":' * 100_000,
    "inputTokens: must be text or a number": OBJECT.replace("1500.0", "true"),
    "columns 'model' and 'model'": OBJECT.replace('"outputTokens"', '"model"'),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_cannot_be_trusted_is_refused_with_the_cause(read, cause):
    with pytest.raises(TollbookError, match=cause):
        read(REFUSED[cause])


def test_the_optional_columns(read):
    row = json.loads(OBJECT) | {
        "cachedInputTokens": 1,
        "cache_write_tokens": 2,
        "audioSeconds": 0.1,
        "characters": "4",
        "features": ["b", "a", "b"],
        "status": 429,
        "input": "the prompt",
    }
    (usage,) = read(json.dumps(row))
    assert usage[7:13] == (1, 2, Decimal("0.1"), 4, ("a", "b"), "429")
    assert usage.failed


def test_rows_are_streamed(tmp_path):
    path = tmp_path / "usage.csv"
    path.write_text(f"{CLEAN}not a row", "utf-8")
    assert next(read_usage(path)) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "2026-11-23 14:05:00.0000000",
        "2026-11-23T09:05-05:00",
        "2026-11-23 14:05:00 UTC",
        "2026/11/23 10:35 -0330",
        "20261123T140500Z",
        "1795442700000",
        "23.11.2026 14:05",
        "23/11/2026 14:05:00",
        "11/23/2026 2:05 PM",
        "Nov 23rd, 2026, 2:05 pm",
        "Mon, 23 Nov 2026 14:05:00 GMT",
    ],
)
def test_spellings_of_a_time(text):
    assert parse_moment(text) == WHEN


@pytest.mark.parametrize(
    "text",
    ["03/11/2026", "23/11/26", "46349.5", "9999-12-31", "2026-02-30", "2026-11-23 14:05 EST", ""],
)
def test_a_time_that_could_be_misread_is_refused(text):
    with pytest.raises(TollbookError):
        parse_moment(text)
