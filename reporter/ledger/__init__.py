"""The D1 database: its tables, its rows, and the SQL that the reporter and the commands share."""

from reporter.ledger.rows import shard

__all__ = ["shard"]
