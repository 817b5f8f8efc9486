"""However an export is damaged, it is priced or refused with a message."""

from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.usage import test_exports as exports
from tests.usage.support import FORMS, NOW, RATES, as_bytes, row
from tests.usage.test_blocks import gemini, messages
from tollbook.catalog import load_files
from tollbook.catalog.moments import parse_moment
from tollbook.catalog.pricing import price_usage
from tollbook.errors import TollbookError
from tollbook.usage.reading import UsageFile

CATALOG = load_files({name: text.encode() for name, text in RATES.items()}, parse_moment(NOW))
ROWS = [
    exports.OPENAI,
    exports.ANTHROPIC,
    exports.HELICONE,
    exports.litellm("1", "sonnet", "anthropic", cached=5),
    row(usage=gemini(1, 2, 3, 4, 5), requestId="r", status=200, region="eu"),
    row(usage=messages(1, 2, 3, 4, 5), requests=2, features="a", images=1),
    row(inputTokens=1, reasoningTokens=2, totalTokens=3, cachedTokens=4, computeSeconds=1.5),
]
values = st.recursive(
    st.sampled_from([None, True, 0, -1, 1.5, 1e300, 10**30, "", "Total", "{", "{}", "auto", "\0"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["input", "modality", "data", "usage", ""]), inner)
    ),
    max_leaves=3,
)
scraps = st.sampled_from([b"", b'"', b",", b"\n", b"{", b"}", b"[", b"]", b"\xff", b".", b"\\"])


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.sampled_from(ROWS), st.sampled_from(list(FORMS.values())), st.data())
def test_a_damaged_export(tmp_path_factory, good, form, data):
    changes = data.draw(st.dictionaries(st.sampled_from(list(good)), values, max_size=3))
    content = as_bytes(form([good | changes, good]))
    for at, scrap in data.draw(
        st.lists(st.tuples(st.integers(0, len(content)), scraps), max_size=2)
    ):
        content = content[:at] + scrap + content[at + 1 :]
    path = tmp_path_factory.getbasetemp() / "damaged-export"
    path.write_bytes(content)
    with suppress(TollbookError):
        reading = UsageFile(path).read(CATALOG)
        assert price_usage(CATALOG, reading).amount >= 0
        assert all(reading.remarks())
