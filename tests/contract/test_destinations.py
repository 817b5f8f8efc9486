"""Webhook endpoints for thin events."""

from reporter.watching.events import pushed_types
from tests.contract.account import refusal


def test_a_destination_takes_our_events_and_shows_its_secret_once(account):
    destinations = account.stable.v2.core.event_destinations
    events = pushed_types({"billing": "prepriced", "packs": {}})
    made = destinations.create(
        {
            "name": account.name(),
            "type": "webhook_endpoint",
            "event_payload": "thin",
            "enabled_events": events,
            "webhook_endpoint": {"url": "https://example.com/tollbook-contract"},
            "metadata": {"owner": "contract"},
            "include": ["webhook_endpoint.signing_secret"],
        }
    )
    try:
        assert destinations.disable(made.id).status == "disabled"
        assert made.webhook_endpoint.signing_secret.startswith("whsec_")
        found = destinations.retrieve(made.id, {"include": ["webhook_endpoint.url"]})
        assert found.webhook_endpoint.url == "https://example.com/tollbook-contract"
        assert not found.webhook_endpoint.to_dict().get("signing_secret")
        assert (sorted(found.enabled_events), found.metadata["owner"]) == (events, "contract")
    finally:
        destinations.delete(made.id)
    assert refusal(destinations.retrieve, made.id).http_status == 404
