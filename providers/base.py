"""What the dynamic providers share. Their module paths and class names are stored in state."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import pulumi
import stripe
from pulumi import dynamic

from providers.client import Refusal, check_key, connect, explain

Props = dict[str, Any]

PICKLE = "__provider"
DRIFT = "drift"  # an input that only a refresh sets: what differs in Stripe, in sentences
STALE_KEY = (
    " A refresh or a destroy sees a new tollbook:stripeApiKey only after a plain `pulumi up`."
)


@contextmanager
def plainly() -> Iterator[None]:
    """Pulumi prints a provider's exception as a traceback; an expected one should be a sentence."""
    try:
        yield
    except (stripe.StripeError, Refusal) as error:
        if getattr(sys.modules["__main__"].__spec__, "parent", None) == "pulumi.dynamic":
            sys.tracebacklimit = 0
        stale = STALE_KEY if isinstance(error, stripe.AuthenticationError) else ""
        raise Refusal(explain(error) + stale) from None


def unchangeable(setting: str, old: object, new: object) -> str:
    return (
        f"{setting} in plan.yaml cannot change from {old} to {new} once it is in Stripe: put it "
        "back, or deploy a new stack with its own plan key and event name and move customers to "
        "it at the end of a period."
    )


class Provider(dynamic.ResourceProvider, ABC):
    """Create and update are one operation: read Stripe, then write what differs.

    The pickled object is empty. The key arrives in `configure`, so state never holds it.
    """

    serialize_as_secret_always = False
    fixed: ClassVar[dict[str, str]] = {}  # input -> its name in plan.yaml
    outputs: ClassVar[tuple[str, ...]] = ()
    optional: ClassVar[tuple[str, ...]] = ("plans",)  # inputs that are left out where unused

    @abstractmethod
    def converge(self, id_: str | None, olds: Props, news: Props) -> tuple[str, Props]:
        """Make Stripe match `news`; return the id and the outputs. `id_` is None on a create."""

    def observe(self, id_: str, props: Props) -> Props | None:
        """The inputs as Stripe has them now, or None if the object is gone."""
        return {}

    def retire(self, id_: str, props: Props) -> None:
        """Take the object out of use."""

    def client(self, *, preview: bool = True) -> stripe.StripeClient:
        key = self._config.get("tollbook:stripeApiKey") or os.environ.get("STRIPE_API_KEY", "")
        live = str(self._config.get("tollbook:live")).lower() == "true"
        base = os.environ.get("STRIPE_API_BASE", "").strip()
        return connect(check_key(key.strip(), live=live), base, preview=preview)

    def configure(self, req: dynamic.ConfigureRequest) -> None:
        self._config = req.config

    def check(self, _olds: Props, news: Props) -> dynamic.CheckResult:
        failures = [
            dynamic.CheckFailure(name, unchangeable(setting, _olds[name], news[name]))
            for name, setting in self.fixed.items()
            if name in _olds and _olds[name] != news[name]
        ]
        return dynamic.CheckResult(news, failures)

    def diff(self, _id: str, _olds: Props, _news: Props) -> dynamic.DiffResult:
        changed = any(_olds.get(name) != _news[name] for name in _news.keys() - {PICKLE})
        changed |= any(name in _olds and name not in _news for name in self.optional)
        return dynamic.DiffResult(changes=changed or bool(_olds.get(DRIFT)))

    def create(self, props: Props) -> dynamic.CreateResult:
        with plainly():
            id_, outputs = self.converge(None, {}, props)
        return dynamic.CreateResult(id_, props | outputs)

    def update(self, _id: str, _olds: Props, _news: Props) -> dynamic.UpdateResult:
        with plainly():
            _, outputs = self.converge(_id, _olds, _news)
        return dynamic.UpdateResult(_news | outputs)

    def read(self, id_: str, props: Props) -> dynamic.ReadResult:
        with plainly():
            found = self.observe(id_, props)
        if found is None:
            return dynamic.ReadResult(None, {})
        now = {name: value for name, value in (props | found).items() if value not in (None, [])}
        inputs = {name: value for name, value in now.items() if name not in self.outputs}
        return dynamic.ReadResult(id_, now, inputs)

    def delete(self, _id: str, _props: Props) -> None:
        with plainly():
            self.retire(_id, _props)


class Resource(dynamic.Resource):
    provider_class: ClassVar[type[Provider]]

    def __init__(self, name: str, inputs: Props, opts: pulumi.ResourceOptions | None = None):
        # A replacement adopts the very object that the old resource's delete would then retire.
        opts = pulumi.ResourceOptions.merge(
            opts, pulumi.ResourceOptions(delete_before_replace=True)
        )
        outputs = dict.fromkeys(self.provider_class.outputs)
        super().__init__(self.provider_class(), name, inputs | outputs, opts)
