"""Automatic tax on the subscribers that a plan already has."""

from pulumi import Output, dynamic

from providers.base import DRIFT, Props, Provider, Resource
from providers.subscribers import tax


class AutomaticTaxProvider(Provider):
    """Deleting it changes no subscription: to stop collecting a tax is the seller's own step."""

    outputs = ("untaxed",)

    def converge(self, id_: str | None, olds: Props, news: Props) -> tuple[str, Props]:
        billing, plans = news["billing"], [news["plan"], *news.get("plans", ())]
        client = self.client(preview=billing == "rate_card")
        tax.start_for_all(client, billing, *plans)
        return "tax", {"untaxed": len(tax.untaxed(client, billing, *plans))}

    def observe(self, id_: str, props: Props) -> Props | None:
        client = self.client(preview=props["billing"] == "rate_card")
        found = tax.untaxed(client, props["billing"], props["plan"], *props.get("plans", ()))
        drift = [f"subscribers without tax - {len(found)}, such as {found[0]}"] if found else []
        return {DRIFT: drift}

    def diff(self, _id: str, _olds: Props, _news: Props) -> dynamic.DiffResult:
        """Each `up` tries again those who had no address."""
        if _olds.get("untaxed"):
            return dynamic.DiffResult(changes=True)
        return super().diff(_id, _olds, _news)


class AutomaticTax(Resource, module="stripe", name="AutomaticTax"):
    """Inputs: `billing`, `plan`, and any further pricing plans in `plans`."""

    provider_class = AutomaticTaxProvider
    untaxed: Output[float]
