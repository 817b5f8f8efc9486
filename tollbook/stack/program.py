"""One `pulumi up`: check everything, release on Stripe, tell the ledger, then the reporter."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import pulumi
from pulumi import ResourceOptions
from pulumi.runtime import config as runtime_config

from tollbook.catalog import Catalog, load, pricebook
from tollbook.errors import TollbookError
from tollbook.stack import baseline, checks, columns, publishing, readiness, sdk, stripe_resources
from tollbook.stack.dynamic import Shutdown
from tollbook.stack.settings import KEYS, NAMESPACE, Names, StackSettings, parse
from tollbook.stack.state import State
from tollbook.stack.survey import Survey, survey


def run() -> None:
    try:
        _run()
    except TollbookError as error:
        # Pulumi prints a RunError without its traceback.
        raise pulumi.RunError(str(error)) from None


def _run() -> None:
    settings = _settings()
    names = Names.of(pulumi.get_stack())
    catalog = load(settings.rates)
    catalogs = [catalog, *(load(settings.rates, at=moment) for moment in catalog.upcoming)]
    if missing := settings.missing():
        raise TollbookError("\n".join([*missing, "To try it with no account: `tollbook demo`."]))
    columns.require_features(catalogs, settings.decided_columns)
    with ThreadPoolExecutor(1) as thread:  # the import works while the reads wait
        loading = thread.submit(sdk.preload)
        state = State.read()
        found = survey(settings, names, state)
        subdomain = readiness.require_subdomain(found.account)
        if doubt := readiness.try_analytics(found.account, settings):
            pulumi.warn(doubt)
        loading.result()
    checks.same_stripe_mode(publishing.was_live(state), settings.live)
    _check(settings, catalogs, found)
    _warn(settings, catalogs, found)
    _declare(settings, names, catalogs, found, subdomain)


def _settings() -> StackSettings:
    config = {**runtime_config.get_config_env(), **runtime_config.CONFIG.get()}
    for key in (NAMESPACE + name for name in KEYS):
        if key in config and not runtime_config.is_config_secret(key):
            raise TollbookError(
                f"{key} is stored in plain text. Run `pulumi config set --secret {key}`, and "
                "replace the key if the file was ever committed."
            )
    return parse(config)


def _check(settings: StackSettings, catalogs: Sequence[Catalog], found: Survey) -> None:
    plan, deployed, old = catalogs[0].plan, found.baseline, None
    if deployed:
        was = deployed.manifest["plan"]
        checks.same_billing(was["billing"], plan.billing, billed=deployed.billed)
        checks.immutables(was, plan)
        old = pricebook.from_manifest(was, deployed.prices, deployed.plan_prices)
    recent: set[tuple[str, str]] = set()
    if deployed and found.ledger_id and checks.loses_prices(old, catalogs):
        days = plan.guards.recent_usage_days
        recent = found.account.with_database(
            found.ledger_id, lambda db: baseline.recent_usage(db, days)
        )
    if deployed and found.ledger_id and (plan.customers or "plans" in deployed.manifest["plan"]):
        payers, enrolled = found.account.with_database(
            found.ledger_id, lambda db: baseline.accounts(db, deployed.manifest, plan.customers)
        )
        checks.plans_in_use(enrolled, catalogs[0].plans)
        checks.one_deal_each(plan, payers)
    checks.guard(old, catalogs, recent)


def _warn(settings: StackSettings, catalogs: Sequence[Catalog], found: Survey) -> None:
    deployed = found.baseline
    before = deployed.manifest["settings"] if deployed else None
    for warning in (
        checks.LEDGER_GONE if found.ledger_gone else None,
        checks.schedule(before, settings.reporter, found.schedules),
        columns.undecided(
            catalogs, settings.decided_columns, settings.reporter.get("unlogged", ())
        ),
        checks.start(before, settings.reporter, started=bool(deployed and deployed.started)),
    ):
        if warning:
            pulumi.warn(warning)


def _declare(
    settings: StackSettings,
    names: Names,
    catalogs: Sequence[Catalog],
    found: Survey,
    subdomain: str,
) -> None:
    from tollbook.stack import cloudflare_resources

    side = stripe_resources.declare(catalogs[0])
    stores = cloudflare_resources.storage(settings, names, found)
    bucket = names.bucket if found.archive else None
    manifest = publishing.declare(settings, catalogs, side, stores.ledger.id, bucket)
    secret = None
    if settings.reporter.get("webhooks"):
        host = f"{names.worker}.{subdomain}.workers.dev"
        owner = f"{settings.account_id}/{names.worker}"
        secret = stripe_resources.declare_webhook(catalogs[0], host, owner)
    reporter = cloudflare_resources.reporter(settings, names, found, stores, manifest, secret)
    if settings.reporter.get("automatic_tax"):
        stripe_resources.declare_tax(catalogs[0].plan, side, reporter.last)
    Shutdown(
        "shutdown",
        {
            "account": settings.account_id,
            "worker": names.worker,
            "billing": catalogs[0].plan.billing,
            **side.plan_inputs,
        },
        ResourceOptions(depends_on=reporter.last, protect=settings.protect),
    )
    exports = {
        **side.exports,
        "ledgerId": stores.ledger.id,
        "worker": names.worker,
        "workerVersionId": reporter.version.id,
    }
    for name, value in exports.items():
        pulumi.export(name, value)
