"""`tollbook reconcile`: usage, ledger, meter and invoices, each against the next."""
