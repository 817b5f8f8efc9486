"""The step between Stripe's release and the reporter's new version: telling the ledger."""

import json
from collections.abc import Sequence
from typing import Any

import pulumi
from pulumi import Output, ResourceOptions

from providers.client import digest
from providers.revision import Revision
from reporter import schema
from reporter.manifest import Cloudflare, Manifest, Release, default_settings
from reporter.periods import iso
from tollbook.catalog import Catalog, pricebook
from tollbook.stack import manifest, values
from tollbook.stack.dynamic import Publication
from tollbook.stack.settings import StackSettings
from tollbook.stack.state import State
from tollbook.stack.stripe_resources import StripeSide

_NAME = "ledger"


def was_live(state: State) -> bool | None:
    return state.outputs("pulumi-python:dynamic/tollbook:Publication", _NAME).get("live")


def declare(
    settings: StackSettings,
    catalogs: Sequence[Catalog],
    side: StripeSide,
    ledger_id: Output[str],
    bucket: str | None,
) -> Output[Manifest]:
    """The manifest as the ledger has it. `catalogs`: today's, then one for each dated price."""
    plan = pricebook.to_plan(catalogs[0])
    # Stripe cannot schedule a rate card's change: there, a later `pulumi up` applies it.
    dated = catalogs[1:] if plan["billing"] == "prepriced" else ()
    schedules = {name: _schedule(catalogs[0], dated, name) for name in ("", *catalogs[0].plans)}
    prices, later = schedules[""][0]["prices"], schedules[""][1:]
    cloudflare: Cloudflare = {
        "api_base": settings.cloudflare_api_base,
        "account_id": settings.account_id,
    }
    if bucket:
        cloudflare["archive_bucket"] = bucket

    def draft(released: Sequence[Any]) -> str:
        meter_id, ids = released
        for name, own in ids.items():
            schedules[name][0]["effective_at"] = int(own.pop("moved_at", 0))
        stripe: Any = {
            "api_base": settings.stripe_api_base,
            "api_version": side.api_version,
            "meter_id": meter_id,
            **ids.pop(""),
        }
        if ids:
            stripe["plans"] = ids
        others = {name: own for name, own in schedules.items() if name}
        whole = manifest.draft(plan, schedules[""], stripe, cloudflare, settings.reporter, others)
        return json.dumps(whole, sort_keys=True)

    # As text, since `Output.all` makes an Output of every value in a structure. As a secret, since
    # a preview prints any other input in full.
    released = Output.all(side.meter_id, side.plans)
    undated: Output[str] = Output.secret(released.apply(draft))
    scheduled = {iso(each["effective_at"]): each["prices"]["version"] for each in later}
    versions = [r["prices"]["version"] for name, own in schedules.items() if name for r in own]
    fingerprint = digest(plan, prices["version"], scheduled, settings.reporter, *versions)
    defaults: dict[str, object] = dict(default_settings())
    inputs = {
        "account": settings.account_id,
        "database": ledger_id,
        "revision": Revision(_NAME, {"fingerprint": fingerprint}).number,
        "manifest": undated,
        "live": settings.live,
        "schema": len(schema.MIGRATIONS),
        "prices": prices["version"],
        "scheduled": scheduled,
        "settings": {
            values.camel(name): json.dumps(value, sort_keys=True)
            for name, value in settings.reporter.items()
            if value != defaults.get(name)
        },
    }
    done = Publication(
        _NAME, inputs, ResourceOptions(depends_on=side.last, hide_diffs=["manifest"])
    )
    pulumi.export("catalogVersion", prices["version"])
    pulumi.export("effectiveAt", done.effective_at.apply(lambda at: iso(int(at))))
    return Output.all(undated, done.published_at, done.effective_at, done.plans_at).apply(
        lambda known: manifest.dated(
            json.loads(known[0]), int(known[1]), int(known[2]), json.loads(known[3] or "{}")
        )
    )


def _schedule(today: Catalog, dated: Sequence[Catalog], plan: str) -> list[Release]:
    return [
        {
            "effective_at": 0 if each is today else int(each.at.timestamp()),
            "prices": pricebook.to_prices(each.of(plan)),
        }
        for each in (today, *dated)
    ]
