"""What is owed, as `status`, `reconcile` and `adjust` list it."""

from collections.abc import Mapping, Sequence

from tollbook.catalog import money
from tollbook.render.document import Block, Paragraph, Table


def owed_blocks(owed: Sequence[Mapping[str, str]], currency: str) -> list[Block]:
    """Each has an `organization`, a `period`, and an `amount` that the customer owes."""
    rows = [
        (
            each["organization"],
            each["period"],
            money.show(abs(int(each["amount"])), currency),
            "by the customer" if int(each["amount"]) > 0 else "to the customer",
        )
        for each in owed
    ]
    return [
        Table(("Organization", "Period", "Amount", "Owed"), rows, (2,)),
        Paragraph("No invoice has these amounts. `tollbook adjust --settle` settles them."),
    ]
