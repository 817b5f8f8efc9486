"""The endpoint to which Stripe sends thin events, and its signing secret."""

from typing import Any

from pulumi import Output, ResourceOptions
from stripe import StripeClient

from providers.base import DRIFT, Props, Provider, Resource
from providers.client import metadata, retrieved

_OWNER = "tollbook_worker"


class EventDestinationProvider(Provider):
    """Stripe shows a secret only once, so an endpoint whose secret the state lacks is replaced."""

    outputs = ("destination", "secret")

    def converge(self, id_: str | None, olds: Props, news: Props) -> tuple[str, Props]:
        client = self._client(news)
        destinations = client.v2.core.event_destinations
        terms: Any = {"enabled_events": news["events"], "webhook_endpoint": {"url": news["url"]}}
        found = _held(client, olds)
        _delete_own(client, news, keep=found and found.id)
        if found:
            destinations.update(found.id, terms)
            if found.status != "enabled":
                destinations.enable(found.id)
            return "webhook", {name: olds[name] for name in self.outputs}
        terms |= {
            "name": news["owner"].rpartition("/")[2],
            "type": "webhook_endpoint",
            "event_payload": "thin",
            "metadata": {_OWNER: news["owner"]},
            "include": ["webhook_endpoint.signing_secret"],
        }
        made: Any = destinations.create(terms)
        return "webhook", {"destination": made.id, "secret": made.webhook_endpoint.signing_secret}

    def observe(self, id_: str, props: Props) -> Props | None:
        if not (found := _held(self._client(props), props)):
            return None
        checks = {
            "the webhook is disabled": found.status == "enabled",
            "the webhook has another address": found.webhook_endpoint.url == props["url"],
            "the webhook has other events": set(found.enabled_events) == set(props["events"]),
        }
        return {DRIFT: [what for what, same in checks.items() if not same]}

    def retire(self, id_: str, props: Props) -> None:
        client = self._client(props)
        if found := _held(client, props):
            client.v2.core.event_destinations.delete(found.id)

    def _client(self, props: Props) -> StripeClient:
        return self.client(preview=props["billing"] == "rate_card")


class EventDestination(Resource, module="stripe", name="EventDestination"):
    """Inputs: `billing`, `url`, `events`, and `owner`: the Worker's account and name."""

    provider_class = EventDestinationProvider
    secret: Output[str]

    def __init__(self, name: str, inputs: Props) -> None:
        super().__init__(name, inputs, ResourceOptions(additional_secret_outputs=["secret"]))


def _held(client: StripeClient, props: Props) -> Any:
    """The endpoint whose secret the state has, if Stripe still has it."""
    if not props.get("secret"):
        return None
    shown: Any = {"include": ["webhook_endpoint.url"]}
    destinations = client.v2.core.event_destinations
    return retrieved(lambda id_: destinations.retrieve(id_, shown), props["destination"])


def _delete_own(client: StripeClient, props: Props, keep: str | None) -> None:
    destinations = client.v2.core.event_destinations
    for each in list(destinations.list({"limit": 100}).auto_paging_iter()):
        if metadata(each).get(_OWNER) == props["owner"] and each.id != keep:
            retrieved(destinations.delete, each.id)
