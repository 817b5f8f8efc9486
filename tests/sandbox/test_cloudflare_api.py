import httpx
import pytest

from tollbook.sandbox.cloudflare import ACCOUNT_ID, API_TOKEN, PREFIX, Cloudflare
from tollbook.sandbox.cloudflare.account import Worker
from tollbook.sandbox.server import serve
from tollbook.sandbox.wire import Clock


@pytest.fixture
def cloudflare():
    return Cloudflare(Clock(1_700_000_000))


@pytest.fixture
def api(cloudflare):
    with (
        serve(cloudflare) as server,
        httpx.Client(
            base_url=f"{server.url}{PREFIX}/accounts/{ACCOUNT_ID}/",
            headers={"Authorization": f"Bearer {API_TOKEN}"},
        ) as client,
    ):
        yield client


def test_a_token_must_be_known_and_for_this_account(api):
    verify = api.base_url.join(f"{PREFIX}/user/tokens/verify")
    wrong = {"Authorization": "Bearer wrong"}
    assert api.get(verify).json()["result"]["status"] == "active"
    assert api.get(verify, headers=wrong).json()["errors"][0]["message"] == "Invalid API Token"
    assert api.get("d1/database", headers=wrong).status_code == 401
    assert api.get(api.base_url.join(f"../{'0' * 32}/d1/database")).status_code == 403
    assert api.get("no/such/thing").status_code == 404


def test_a_token_does_only_what_it_was_granted(api, cloudflare):
    query = f"d1/database/{cloudflare.create_database('books').record['uuid']}/query"
    cloudflare.tokens[API_TOKEN] = {"D1 Read"}
    assert api.post(query, json={"sql": "SELECT 1"}).status_code == 200
    assert api.post(query, json={"sql": "CREATE TABLE t (a)"}).status_code == 400
    assert api.post("d1/database", json={"name": "more"}).status_code == 403
    assert api.post("analytics_engine/sql", content="SHOW TABLES").status_code == 403


def test_statements_sent_together_over_http_are_not_atomic(api, cloudflare):
    database = cloudflare.create_database("books")
    query = f"d1/database/{database.record['uuid']}/query"
    reply = api.post(query, json={"sql": "CREATE TABLE t (a); INSERT INTO missing VALUES (1)"})
    assert "no such table: missing" in reply.json()["errors"][0]["message"]
    assert database.d1.query("SELECT name FROM sqlite_master") == [{"name": "t"}]


TRIGGER = "CREATE TRIGGER g AFTER INSERT ON t "


@pytest.mark.parametrize(
    ("sql", "accepted"),
    [
        (TRIGGER + "BEGIN SELECT CASE WHEN NEW.a THEN 1 END; END", False),
        (TRIGGER + "BEGIN UPDATE t SET a = case a when 1 then 2 end WHERE a; END;", False),
        (TRIGGER + "begin SELECT 1; END", False),
        ("-- a note\n" + TRIGGER.lower() + "Begin SELECT 1; END", False),
        (TRIGGER + "\r\nBEGIN\r\n SELECT 1;\r\nEND", False),
        (TRIGGER + "\nBEGIN\n SELECT iif(NEW.a, 1, 2);\nEND", True),
        (TRIGGER + "BEGIN SELECT RAISE(ABORT, 'in any case,\r\nbegin again'); END", True),
        ("SELECT CASE WHEN 1 THEN 2 END\r\nFROM t", True),
    ],
)
def test_over_http_a_trigger_that_d1_splits_badly_is_refused(api, cloudflare, sql, accepted):
    database = cloudflare.create_database("books")
    database.d1.query("CREATE TABLE t (a)")
    reply = api.post(f"d1/database/{database.record['uuid']}/query", json={"sql": sql}).json()
    assert reply["success"] is accepted
    if not accepted:
        assert reply["errors"] == [{"code": 7500, "message": "incomplete input: SQLITE_ERROR"}]
        database.d1.query(sql)  # a Worker's binding takes it


def test_an_account_without_a_subdomain_takes_no_schedule(api, cloudflare):
    cloudflare.workers["books"] = Worker(
        {"id": "1", "name": "books"},
        {"v": {"id": "v"}},
        [{"versions": [{"version_id": "v", "percentage": 100}]}],
    )
    schedule = {"url": "workers/scripts/books/schedules", "json": [{"cron": "5 * * * *"}]}
    assert api.put(**schedule).is_success
    cloudflare.subdomain = None
    assert api.get("workers/subdomain").json()["errors"][0]["code"] == 10007
    assert api.put(**schedule).json()["errors"][0]["code"] == 10063


def test_a_search_for_a_database_matches_parts_of_names_in_pages(api, cloudflare):
    for name in ("tollbook-dev2", "other", "tollbook-dev"):
        cloudflare.create_database(name)
    reply = api.get("d1/database", params={"name": "tollbook-dev", "per_page": 1, "page": 2}).json()
    assert [each["name"] for each in reply["result"]] == ["tollbook-dev"]
    assert reply["result_info"]["total_count"] == 2


@pytest.mark.parametrize(
    ("path", "field"),
    [
        ("d1/database", "name"),
        ("workers/workers", "name"),
        ("queues", "queue_name"),
        ("r2/buckets", "name"),
    ],
)
def test_a_name_can_be_taken_once(api, path, field):
    assert [api.post(path, json={field: "books"}).is_success for _ in range(2)] == [True, False]


def test_a_bucket_keeps_objects_and_is_deleted_only_when_empty(api):
    api.post("r2/buckets", json={"name": "books"})
    api.put("r2/buckets/books/objects/2026/a b.jsonl", content=b"\xff")
    assert api.get("r2/buckets/books/objects/2026%2Fa%20b.jsonl").content == b"\xff"
    assert api.delete("r2/buckets/books").status_code == 409
    api.delete("r2/buckets/books/objects/2026/a b.jsonl")
    assert api.get("r2/buckets/books/objects/2026/a b.jsonl").status_code == 404
    assert api.delete("r2/buckets/books").status_code == 200


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"main_module": "other.py"}, "No such module"),
        ({"compatibility_flags": []}, "python_workers"),
        ({"bindings": [{"name": "DB", "type": "d1", "id": "gone"}]}, "nothing that exists"),
        ({"bindings": [{"name": "M", "type": "plain_text", "text": "x" * 6000}]}, "5 KB"),
        (
            {
                "modules": [
                    {"name": "a.py", "content_type": "text/x-python", "content_base64": "KA=="}
                ]
            },
            "SyntaxError",
        ),
    ],
)
def test_a_version_that_could_not_run_is_refused(api, change, cause):
    api.post("workers/workers", json={"name": "books"})
    version = {
        "main_module": "a.py",
        "compatibility_flags": ["python_workers"],
        "modules": [{"name": "a.py", "content_type": "text/x-python", "content_base64": "Cg=="}],
    }
    assert api.post("workers/workers/books/versions", json=version).is_success
    assert cause in api.post("workers/workers/books/versions", json=version | change).text
