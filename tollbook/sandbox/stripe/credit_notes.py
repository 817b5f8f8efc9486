"""Credit notes: the only way to change what a final invoice charges."""

from fractions import Fraction

from tollbook.sandbox.stripe import collection, feed, invoice_calls, payments, tariffs
from tollbook.sandbox.stripe.account import Account, merged_metadata
from tollbook.sandbox.stripe.invoices import included_in, parts_of, sum_of
from tollbook.sandbox.stripe.paging import Listing, embedded, without
from tollbook.sandbox.stripe.refusal import (
    Json,
    Refusal,
    exactly_one,
    invalid,
    missing,
    not_emulated,
)
from tollbook.sandbox.stripe.routes import listable, retrievable, route
from tollbook.sandbox.stripe.taxes import is_automatic

_PATH = "/v1/credit_notes"
_NOTE = "credit_note"
_LINE = "credit_note_line_item"
_SETTLEMENTS = ("credit_amount", "refund_amount", "out_of_band_amount")
_TAKES = f"invoice amount lines memo reason effective_at email_type {' '.join(_SETTLEMENTS)}"

retrievable(_PATH, _NOTE, _NOTE)
listable(_PATH, _NOTE, _NOTE)


def _issued(account: Account, invoice: Json) -> list[Json]:
    notes = account.all(_NOTE, invoice["customer"])
    return [one for one in notes if (one["invoice"], one["status"]) == (invoice["id"], "issued")]


def _work_out(account: Account, params: Json) -> tuple[Json, Json, list[Json]]:
    """The invoice, and the fields and lines of the note that these parameters would make."""
    statuses = ("open", "paid", "uncollectible")
    invoice = invoice_calls.expect(account, params["invoice"], "be credited", *statuses)
    exactly_one(params, "amount", "lines")
    if is_automatic(invoice) and any(
        n["type"] == "custom_line_item" for n in params.get("lines", ())
    ):
        raise invalid("lines[type]", "an invoice with automatic tax takes no custom_line_item")
    given = params.get("lines") or [
        {"type": "custom_line_item", "description": "Credit", "unit_amount": params["amount"]}
    ]
    earlier = [one for note in _issued(account, invoice) for one in account.all(_LINE, note["id"])]
    lines: list[Json] = []
    for each in given:
        lines.append(_line(account, invoice, each, earlier + lines))
    discounts, credits, taxes = parts_of(lines)
    subtotal, included = sum_of(lines), included_in(taxes)
    amount = subtotal - sum_of(credits) + sum_of(taxes) - included
    credited = sum(invoice[f"{when}_payment_credit_notes_amount"] for when in ("pre", "post"))
    if not 0 < amount <= invoice["total"] - credited:
        raise invalid("amount", f"it must be between 1 and {invoice['total'] - credited}")
    before = min(amount, invoice["amount_remaining"])
    after = amount - before
    fields = without(params, "lines") | {
        "amount": amount,
        "subtotal": subtotal,
        "subtotal_excluding_tax": subtotal - included,
        "discount_amount": sum_of(discounts),
        "discount_amounts": discounts,
        "pretax_credit_amounts": credits,
        "total": amount,
        "total_excluding_tax": amount - sum_of(taxes),
        "total_taxes": taxes,
        "currency": invoice["currency"],
        "customer": invoice["customer"],
        "number": f"{invoice['number']}-CN-{len(account.all(_NOTE)) + 1:02}",
        "pdf": "about:blank",
        "pre_payment_amount": before,
        "post_payment_amount": after,
        "status": "issued",
        "type": "mixed" if before and after else "pre_payment" if before else "post_payment",
    }
    return invoice, fields, lines


@route(f"GET {_PATH}/preview", f"{_NOTE}_preview", takes=_TAKES)
def preview(account: Account, params: Json) -> Json:
    invoice, fields, lines = _work_out(account, params)
    shown = [each | {"id": account.new_id("cnli_tmp"), "object": _LINE} for each in lines]
    return fields | {
        "id": account.new_id("cn_tmp"),
        "object": _NOTE,
        "created": account.time_of(invoice["customer"]),
        "livemode": account.live,
        "lines": embedded(f"{_PATH}/preview/lines", shown),
    }


@route(f"POST {_PATH}", f"{_NOTE}_create", takes=_TAKES)
def create(account: Account, params: Json) -> Json:
    invoice, fields, lines = _work_out(account, params)
    before, after = fields["pre_payment_amount"], fields["post_payment_amount"]
    settlements = [params.get(name, 0) for name in _SETTLEMENTS]
    if sum(settlements) != after or min(settlements) < 0:
        message = f"The sum of {', '.join(_SETTLEMENTS)} must equal the post_payment_amount"
        raise Refusal(None, f"{message}, {after}.")
    refunded = sum(each.get("refund_amount", 0) for each in _issued(account, invoice))
    charged = 0 if invoice.get("paid_out_of_band") else invoice["amount_paid"]
    if params.get("refund_amount", 0) > charged - refunded:
        raise invalid("refund_amount", f"only {charged - refunded} was charged and not refunded")
    if params.get("refund_amount") and (charge := payments.charge_of(account, invoice)):
        made = payments.refund(account, {"charge": charge["id"], "amount": params["refund_amount"]})
        entry = {"amount_refunded": made["amount"], "refund": made["id"], "type": "refund"}
        fields["refunds"] = [entry]

    note = account.add(_NOTE, "cn", fields, invoice["customer"])
    stored = [account.add(_LINE, "cnli", each, note["id"]) for each in lines]
    note["lines"] = embedded(f"{_PATH}/{note['id']}/lines", stored)
    _lower(invoice, before)
    invoice["post_payment_credit_notes_amount"] += after
    if invoice["status"] != "paid" and not invoice["amount_remaining"]:
        collection.mark_paid(account, invoice)
    account.objects[invoice["customer"]]["balance"] -= params.get("credit_amount", 0)
    feed.announce(account, "credit_note.created", note)
    return note


def _lower(invoice: Json, amount: int) -> None:
    invoice["pre_payment_credit_notes_amount"] += amount
    invoice["amount_due"] -= amount
    invoice["amount_remaining"] -= amount


def _line(account: Account, invoice: Json, given: Json, earlier: list[Json]) -> Json:
    if others := given.keys() & {"tax_amounts", "tax_rates"}:
        raise not_emulated(f"{others.pop()} on a credit note's line")
    merged_metadata({}, given.get("metadata", {}), v2=False)
    if given["type"] == "custom_line_item":
        exactly_one(given, "unit_amount", "unit_amount_decimal")
        if "description" not in given:
            raise missing("lines[description]")
        unit = Fraction(given.get("unit_amount_decimal") or given["unit_amount"])
        return given | {"amount": tariffs.round_half_up(unit * given.get("quantity", 1))}
    if "invoice_line_item" not in given:
        raise missing("lines[invoice_line_item]")
    billed = account.get("line_item", given["invoice_line_item"], invoice["id"])
    exactly_one(given, "amount", "quantity")
    amount = given.get("amount")
    if amount is None:
        share = Fraction(given["quantity"], billed["quantity"] or 1)
        amount = tariffs.round_half_up(share * billed["amount"])
    earlier = [each for each in earlier if each.get("invoice_line_item") == billed["id"]]
    if any(("quantity" in each) != ("quantity" in given) for each in earlier):
        raise invalid("lines", "a line is credited by amount or by quantity, never by both")
    done, left = sum_of(earlier), billed["amount"] - sum_of(earlier)
    if not amount or not min(left, 0) <= amount <= max(left, 0):
        raise invalid("lines[amount]", f"it must not be 0, and {left} of that line is left")
    shares = _shares(account, billed, done, amount)
    return given | shares | {"amount": amount, "description": billed["description"]}


def _shares(account: Account, billed: Json, done: int, amount: int) -> Json:
    """The discounts, credit and tax that go with `amount` of a line, after `done` of it."""

    def share(whole: int, part: int, before: int, of: int) -> int:
        """Rounded so that notes for all of a line add up to all of it."""
        low, high = (Fraction(whole * each, of or 1) for each in (before, before + part))
        return tariffs.round_half_up(high) - tariffs.round_half_up(low)

    def scaled(parts: list[Json], part: int, before: int) -> list[Json]:
        return [p | {"amount": share(p["amount"], part, before, billed["amount"])} for p in parts]

    credits = billed["pretax_credit_amounts"]
    taxed = billed["amount"] - sum_of(credits)
    if not account.switches.note_shares_grants:
        credits = [each for each in credits if each["type"] == "discount"]
    net, net_done = (
        amount - sum_of(scaled(credits, amount, done)),
        done - sum_of(scaled(credits, done, 0)),
    )
    if abs(net + net_done) > abs(taxed):
        raise invalid("lines[amount]", "it is more than the customer paid for that line")
    discounts = scaled(billed.get("discount_amounts") or [], amount, done)
    return {
        "discount_amount": sum_of(discounts),
        "discount_amounts": discounts,
        "pretax_credit_amounts": scaled(credits, amount, done),
        "taxes": [
            tax
            | {key: share(tax[key], net, net_done, taxed) for key in ("amount", "taxable_amount")}
            for tax in billed["taxes"]
        ],
    }


@route(f"GET {_PATH}/{{}}/lines", f"{_LINE}_list")
def list_lines(account: Account, params: Json, id: str) -> Listing:
    return Listing(account.all(_LINE, account.get(_NOTE, id)["id"]))


@route(f"POST {_PATH}/{{}}", f"{_NOTE}_update")
def update(account: Account, params: Json, id: str) -> Json:
    return account.update(account.get(_NOTE, id), params)


@route(f"POST {_PATH}/{{}}/void", f"{_NOTE}_void_credit_note")
def void(account: Account, params: Json, id: str) -> Json:
    note = account.get(_NOTE, id)
    if note["status"] == "void":
        raise Refusal(None, f"The credit note {id} is already void.")
    invoice = invoice_calls.expect(account, note["invoice"], "have a credit note voided", "open")
    _lower(invoice, -note["pre_payment_amount"])
    note.update(status="void", voided_at=account.time_of(note["customer"]))
    feed.announce(account, "credit_note.voided", note)
    return note
