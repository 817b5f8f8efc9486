"""The demo, step by step."""

import csv
import shutil
import textwrap
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TextIO

from reporter.ledger.store import Ledger
from reporter.watching.status import Held, status
from tollbook.accounts.roster import Entry
from tollbook.accounts.subscribing import subscribe
from tollbook.accounts.terms import Terms
from tollbook.books.period import date, minute
from tollbook.catalog import load
from tollbook.catalog.usage import Usage
from tollbook.demo import replay, results
from tollbook.demo.invoices import Invoice, read_invoices
from tollbook.demo.project import Project, command
from tollbook.demo.repricing import raise_a_price
from tollbook.demo.scenario import Scenario
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError
from tollbook.render.document import Block, Paragraph, as_text, count
from tollbook.sandbox.world import Sandbox

_WIDTH = 96
_MOST_NAMED = 8


class Story:
    def __init__(self, scenario: Scenario, sandbox: Sandbox, scratch: Path, out: TextIO) -> None:
        self._scenario = scenario
        self._sandbox = sandbox
        self._scratch = scratch
        self._out = out
        self._project = Project(sandbox, scratch / "project", scenario.rates, scenario.columns)
        self._plan = scenario.catalog.plan
        self._steps = 0
        self._customers: dict[str, str] = {}
        self._outputs: dict[str, Any] = {}

    def tell(self) -> dict[str, Any]:
        """Gives the results as JSON data."""
        began = time.monotonic()
        print(
            "The real Pulumi engine, Stripe SDK and reporter, against local stand-ins for Stripe "
            "and\nCloudflare. No account or key is used, and the clock is simulated.",
            file=self._out,
        )
        self._deploy()
        organizations = self._subscribe()
        self._replay()
        invoices, held = self._close(organizations)
        data = results.as_json(self._scenario, invoices, held)
        if self._scenario.sample and invoices:
            data["price_change"] = self._change_a_price(invoices)
            data["reconciled"] = self._reconcile()
        print(f"\nDone in {time.monotonic() - began:.0f} s.", file=self._out)
        if self._scenario.sample:
            print(
                "Try your own prices and traffic with `tollbook demo --rates DIR --usage FILE`.",
                file=self._out,
            )
        return data

    def _deploy(self) -> None:
        catalog = self._scenario.catalog
        prices, models = count(len(catalog.items), "price"), count(len(catalog.models), "model")
        self._step(f"Deploy {prices} for {models}, and the reporter")
        self._say("$ pulumi up")
        self._outputs = self._project.up(self._say)

    def _subscribe(self) -> dict[str, str]:
        names = sorted({request.organization for request in self._scenario.requests})
        plans = self._scenario.first_plans
        offer = "their plans" if any(plans.values()) else self._plan.display_name
        self._step(f"Subscribe {count(len(names), 'organization')} to {offer}")
        self._customers = {name: self._sandbox.stripe.create_customer(name) for name in names}
        self._enrol({name: plans.get(name, "") for name in names})
        for name in names[:_MOST_NAMED]:
            self._say(as_text([Paragraph(f"{name} is billed to {self._customers[name]}")]))
        if len(names) > _MOST_NAMED:
            self._say(f"and {len(names) - _MOST_NAMED:,} more")
        return {customer: name for name, customer in self._customers.items()}

    def _enrol(self, plans: dict[str, str]) -> None:
        entries = [
            Entry(name, self._customers[name], terms=Terms(plan=plan or self._plan.key))
            for name, plan in plans.items()
        ]
        with Deployment.open() as deployment:
            outcome = subscribe(
                deployment, entries, progress=lambda so_far: self._say(f"{so_far.done:,} done")
            )
        for entry, cause in outcome.failed.items():
            raise TollbookError(f"{entry.organization!r} was not subscribed: {cause}")

    def _replay(self) -> None:
        scenario, sandbox = self._scenario, self._sandbox
        if file := scenario.usage_file:
            requests = f"{count(scenario.request_count, 'request')} from {file.name}"
        else:
            requests = count(len(scenario.points), "synthetic request")
        self._step(f"Replay {requests} through the deployed reporter")
        for point in scenario.points:
            sandbox.analytics.write(**point)
        for stop in replay.stops(scenario):
            sandbox.clock.set(stop.at)
            if stop.new_prices:
                self._say(f"{minute(stop.at)}  a dated price starts: pulumi up")
                self._outputs = self._project.up(lambda _: None)
            elif stop.enrolment:
                name, plan = stop.enrolment
                label = scenario.catalog.of(plan).plan.display_name
                self._say(as_text([Paragraph(f"{minute(stop.at)}  {name} changes to {label}")]))
                self._enrol({name: plan})
            else:
                sent = count(replay.catch_up(sandbox), "meter event")
                self._say(f"{minute(stop.at)}  cron: {sent} sent to Stripe")

    def _close(self, organizations: dict[str, str]) -> tuple[list[Invoice], list[Held]]:
        scenario = self._scenario
        self._step(f"Close the {self._plan.interval}, and read the invoices back from Stripe")
        self._sandbox.clock.set(replay.closed_at(scenario))
        replay.catch_up(self._sandbox)
        with Deployment.open() as deployment:
            invoices = read_invoices(deployment, scenario.periods, organizations)
            standing = deployment.run(
                status(Ledger(deployment.db, "demo"), len(scenario.points) * 4)
            )
        held = sorted(standing.groups, key=lambda each: (*each[1:4], each.reason))
        self._show(results.as_blocks(scenario, invoices, held))
        return invoices, held

    def _change_a_price(self, invoices: list[Invoice]) -> dict[str, Any] | None:
        rates, before = self._scenario.rates, self._outputs
        self._step("Change a price, in a copy of the rates")
        old = shutil.copytree(rates, self._scratch / "old-rates")
        now = self._sandbox.clock.now()
        edit = raise_a_price(load(rates, datetime.fromtimestamp(now, UTC)), invoices)
        if not edit:
            self._say("No model on these invoices has a plain price to change.")
            return None
        self._say("\n".join(edit))
        self._say("\n$ tollbook diff OLD NEW --usage usage.csv")
        words = ("diff", str(old), str(rates), "--usage", str(self._usage_file()))
        self._say(command(*words, "--at", date(now))[1])
        self._say("\n$ pulumi preview")
        self._say(self._project.preview())
        self._say("\n$ pulumi up")
        self._outputs = after = self._project.up(self._say)
        labels = {
            "catalogVersion": "Catalog version",
            "rateCardVersion": "Rate card version",
            "planVersion": "Plan version",
        }
        self._say("")
        for name in (name for name in labels if name in after):
            self._say(f"{labels[name]:<18} {before[name]} -> {after[name]}")
        self._say(f"Every subscriber pays the new price from {after['effectiveAt']}.")
        return {"old": before["catalogVersion"], "new": after["catalogVersion"]}

    def _reconcile(self) -> bool:
        label = self._scenario.periods[-1].label
        self._step("Reconcile usage, ledger, meter and invoices")
        self._say(f"$ tollbook reconcile --period {label}")
        code, text = command("reconcile", "--period", label)
        self._say(text)
        return code == 0

    def _usage_file(self) -> Path:
        path = self._scratch / "usage.csv"
        with path.open("w", encoding="utf-8", newline="") as file:
            rows = csv.writer(file)
            width = Usage._fields.index("features")
            rows.writerow(Usage._fields[:width])
            rows.writerows(request[:width] for request in self._scenario.requests)
        return path

    def _step(self, title: str) -> None:
        self._steps += 1
        steps = 6 if self._scenario.sample else 4
        heading = as_text([Paragraph(f"[{self._steps}/{steps}] {title}")])
        print(f"\n{heading}\n", file=self._out, flush=True)

    def _show(self, blocks: Iterable[Block]) -> None:
        texts = [
            textwrap.fill(as_text([block]), _WIDTH, break_on_hyphens=False)
            if isinstance(block, Paragraph)
            else as_text([block])
            for block in blocks
        ]
        self._say("\n\n".join(texts))

    def _say(self, text: str) -> None:
        print(textwrap.indent(text.rstrip(), "  "), file=self._out, flush=True)
