"""Dated facts, and the sums from which a period is rated without reading its rows again.

Nothing here rewrites a large table. `charging/upgrade.py` fills the sums from the old charges.
"""

_WINDOW = "start until due_at points basis"
_READING = """id window_start window_end organization provider model features invalid revision
    requests points quantities basis sample_interval read_at passes unbilled reason variant"""
_CHARGE = """identifier kind reading organization customer shard provider model measure meter_value
    window_start window_end period priced_at catalog parts unit_amount cost cost_e4 created_at
    timestamp quantity value amount amount_e4 carried status reason replaces generation adjusts
    method reason_code note plan terms_at"""
_TALLY = "customer period since provider model measure spans adjusted sent"
_PERIOD = """customer start until due metered unsettled astray stranded missed closed unsure
    minimum owed"""
_SETTLEMENT = "id customer period kind amount reference reason_code note created_at"


def _rows(name: str, columns: str, extra: str = "", default: str = "") -> str:
    """The end of an INSERT, from a JSON list of rows that have these columns in this order."""
    values = ", ".join(f"j.value ->> {n}" for n in range(len(columns.split())))
    names = ", ".join(columns.split())
    return f"({names}{extra}) SELECT {values}{default} FROM json_each(NEW.{name}) j"


# `billing_accounts` says who pays now. These keep the history of what it said.
_ACCOUNT_CHANGED = """BEGIN
    DELETE FROM payers WHERE organization = NEW.organization_id AND since >= unixepoch()
        AND customer != NEW.stripe_customer_id;
    INSERT INTO payers SELECT NEW.organization_id, iif(latest IS NULL, 0, unixepoch()),
        NEW.stripe_customer_id, unixepoch() FROM (SELECT (SELECT customer FROM payers
            WHERE organization = NEW.organization_id ORDER BY since DESC LIMIT 1) AS latest)
        WHERE latest IS NOT NEW.stripe_customer_id;
    INSERT INTO subscriptions (customer, since) SELECT NEW.stripe_customer_id, NEW.subscribed_at
        WHERE NEW.subscribed_at IS NOT NULL ON CONFLICT DO NOTHING;
    INSERT INTO customers (customer, check_at) SELECT customer, 0 FROM subscriptions
        WHERE customer = NEW.stripe_customer_id AND stripe_id IS NULL AND until IS NULL
        ON CONFLICT DO UPDATE SET check_at = 0;
    UPDATE balances SET stale = stale + 1 WHERE organization_id = NEW.organization_id; END"""

STATEMENTS = (
    # First, so that the earlier release charges nothing in a ledger that is half migrated.
    "DROP VIEW IF EXISTS changes",
    """CREATE TABLE IF NOT EXISTS terms (
        effective_at INTEGER PRIMARY KEY, plan TEXT NOT NULL) STRICT""",
    """CREATE TABLE IF NOT EXISTS payers (
        organization TEXT NOT NULL, since INTEGER NOT NULL, customer TEXT NOT NULL,
        joined INTEGER NOT NULL, PRIMARY KEY (organization, since)) STRICT, WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS payers_changed ON payers (since)",
    "CREATE INDEX IF NOT EXISTS payers_customer ON payers (customer)",
    """CREATE TABLE IF NOT EXISTS subscriptions (
        customer TEXT NOT NULL,
        since INTEGER NOT NULL,
        until INTEGER,
        anchor INTEGER,
        status TEXT,
        stripe_id TEXT,
        PRIMARY KEY (customer, since)) STRICT, WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS subscriptions_stripe ON subscriptions (stripe_id)",
    """CREATE TABLE IF NOT EXISTS enrolments (
        customer TEXT NOT NULL, since INTEGER NOT NULL, plan TEXT NOT NULL,
        recorded_at INTEGER NOT NULL, PRIMARY KEY (customer, since)) STRICT, WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS enrolments_changed ON enrolments (since)",
    """CREATE TABLE IF NOT EXISTS plan_releases (
        effective_at INTEGER NOT NULL, version TEXT NOT NULL, plan TEXT NOT NULL,
        PRIMARY KEY (plan, effective_at)) STRICT, WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS plan_moves (
        at INTEGER NOT NULL, plan TEXT NOT NULL, PRIMARY KEY (plan, at)) STRICT, WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS customers (
        customer TEXT PRIMARY KEY,
        packs TEXT NOT NULL DEFAULT '{}',
        read_at INTEGER NOT NULL DEFAULT 0,
        invoiced TEXT NOT NULL DEFAULT '[]',
        check_at INTEGER) STRICT, WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS coupons (
        customer TEXT NOT NULL, since INTEGER NOT NULL, terms TEXT NOT NULL,
        PRIMARY KEY (customer, since)) STRICT, WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS customers_due ON customers (check_at) WHERE check_at IS NOT NULL",
    """CREATE TABLE IF NOT EXISTS periods (
        customer TEXT NOT NULL,
        start INTEGER NOT NULL,
        until INTEGER NOT NULL,
        due TEXT NOT NULL,
        metered TEXT NOT NULL,
        unsettled TEXT NOT NULL,
        astray TEXT NOT NULL,
        stranded TEXT NOT NULL,
        missed INTEGER NOT NULL,
        closed INTEGER NOT NULL,
        unsure INTEGER NOT NULL,
        minimum TEXT,
        owed INTEGER NOT NULL,
        PRIMARY KEY (customer, start)) STRICT, WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS periods_open ON periods (until) WHERE closed = 0",
    "CREATE INDEX IF NOT EXISTS periods_unsure ON periods (customer) WHERE unsure = 1",
    "CREATE INDEX IF NOT EXISTS periods_owed ON periods (start) WHERE owed != 0",
    """CREATE TABLE IF NOT EXISTS tallies (
        customer TEXT NOT NULL,
        period INTEGER NOT NULL,
        since INTEGER NOT NULL,
        provider TEXT NOT NULL,
        model TEXT NOT NULL,
        measure TEXT NOT NULL,
        spans TEXT NOT NULL,
        adjusted TEXT NOT NULL,
        sent TEXT NOT NULL,
        PRIMARY KEY (period, customer, since, provider, model, measure)) STRICT, WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS settlements (
        id TEXT PRIMARY KEY,
        customer TEXT NOT NULL,
        period INTEGER NOT NULL,
        kind TEXT NOT NULL,
        amount INTEGER NOT NULL,
        reference TEXT,
        reason_code TEXT,
        note TEXT,
        created_at INTEGER NOT NULL) STRICT""",
    "CREATE INDEX IF NOT EXISTS settlements_period ON settlements (period, customer)",
    """CREATE TABLE IF NOT EXISTS buyers (
        customer TEXT PRIMARY KEY,
        below INTEGER,
        unpaid TEXT NOT NULL DEFAULT '[]',
        hold TEXT,
        check_at INTEGER) STRICT, WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS customer_alerts (
        id TEXT PRIMARY KEY,
        body TEXT NOT NULL,
        raised_at INTEGER NOT NULL,
        attempts INTEGER NOT NULL DEFAULT 0,
        sent_at INTEGER) STRICT""",
    "CREATE INDEX IF NOT EXISTS charges_owed ON charges (customer) WHERE status = 'applying'",
    "CREATE INDEX IF NOT EXISTS accounts_customer ON billing_accounts (stripe_customer_id)",
    "ALTER TABLE readings ADD COLUMN points INTEGER",
    "ALTER TABLE readings ADD COLUMN variant TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE charges ADD COLUMN period INTEGER",
    "ALTER TABLE charges ADD COLUMN priced_at INTEGER",
    "ALTER TABLE charges ADD COLUMN plan TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE charges ADD COLUMN terms_at INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE balances ADD COLUMN period_end INTEGER NOT NULL DEFAULT 0",
    "CREATE TRIGGER IF NOT EXISTS accounts_are_dated AFTER INSERT ON billing_accounts "
    + _ACCOUNT_CHANGED,
    "CREATE TRIGGER IF NOT EXISTS accounts_stay_dated AFTER UPDATE ON billing_accounts "
    + _ACCOUNT_CHANGED,
    """CREATE TRIGGER IF NOT EXISTS payers_change_balances AFTER INSERT ON payers BEGIN
        UPDATE balances SET stale = stale + 1 WHERE organization_id = NEW.organization; END""",
    """CREATE TRIGGER IF NOT EXISTS accounts_end AFTER DELETE ON billing_accounts BEGIN
        REPLACE INTO payers VALUES (OLD.organization_id, unixepoch(), '', 0); END""",
    """CREATE TRIGGER IF NOT EXISTS credits_are_followed AFTER INSERT ON credits BEGIN
        INSERT INTO customers (customer, check_at) SELECT customer, 0 FROM payers
            WHERE organization = NEW.organization ON CONFLICT DO UPDATE SET check_at = 0; END""",
    """CREATE VIEW IF NOT EXISTS commits (owner, state, windows, dropped, readings, moves, charges,
        tallies, periods, spend, combinations, settlements, settled)
        AS SELECT NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL""",
    f"""CREATE TRIGGER IF NOT EXISTS commits_apply INSTEAD OF INSERT ON commits BEGIN
        SELECT RAISE(ABORT, 'the lease was lost')
            WHERE NOT EXISTS (SELECT 1 FROM leases WHERE name = 'run' AND owner = NEW.owner);
        SELECT RAISE(ABORT, 'a charge changed meanwhile') FROM json_each(NEW.moves) j
            CROSS JOIN charges c ON c.identifier = j.value ->> 0 WHERE c.status != j.value ->> 1;
        REPLACE INTO state SELECT j.key, j.value FROM json_each(NEW.state) j;
        REPLACE INTO windows {_rows("windows", _WINDOW, ", position", ", 0")};
        DELETE FROM readings WHERE id IN (SELECT value FROM json_each(NEW.dropped));
        REPLACE INTO readings {_rows("readings", _READING)};
        UPDATE charges SET status = j.value ->> 2, reason = j.value ->> 3, method = j.value ->> 4
            FROM json_each(NEW.moves) j WHERE identifier = j.value ->> 0;
        INSERT INTO charges {_rows("charges", _CHARGE)};
        REPLACE INTO tallies {_rows("tallies", _TALLY)};
        REPLACE INTO periods {_rows("periods", _PERIOD)};
        REPLACE INTO combinations {_rows("combinations", "customer provider meter_value")};
        REPLACE INTO settlements {_rows("settlements", _SETTLEMENT)};
        UPDATE charges SET status = 'credited'
            FROM json_each(NEW.settled) j WHERE status = 'applying' AND method IS NOT 'cancel'
            AND customer = j.value ->> 0
            AND window_start >= j.value ->> 1 AND window_start < j.value ->> 2;
        INSERT INTO spend {_rows("spend", "organization day amount_e4")} WHERE true
            ON CONFLICT DO UPDATE SET amount_e4 = amount_e4 + excluded.amount_e4;
        INSERT INTO balances (organization_id) SELECT organization FROM payers
            WHERE customer IN (SELECT value ->> 0 FROM json_each(NEW.periods))
            ON CONFLICT DO UPDATE SET stale = stale + 1; END""",
    # What schema 1 knew. It kept only the latest plan, which says nothing of the time before it.
    """INSERT OR IGNORE INTO payers SELECT organization_id, 0, stripe_customer_id, 0
        FROM billing_accounts""",
    """INSERT OR IGNORE INTO subscriptions (customer, since) SELECT stripe_customer_id,
        subscribed_at FROM billing_accounts WHERE subscribed_at IS NOT NULL""",
    """INSERT OR IGNORE INTO customers (customer, check_at) SELECT stripe_customer_id, 0
        FROM billing_accounts""",
    """INSERT OR IGNORE INTO terms SELECT 0, json_set(value -> 'plan', '$.allowance', '0')
        FROM state WHERE key = 'manifest' UNION ALL SELECT value ->> 'published_at', value -> 'plan'
        FROM state WHERE key = 'manifest'""",
    """INSERT OR IGNORE INTO state SELECT 'upgrading', 'after ' FROM state WHERE key = 'cursor'
        UNION ALL SELECT 'old_archives', json_object('after', 0, 'last', max(rowid),
            'until', max(last_at)) FROM archives WHERE source = 'charges' GROUP BY source""",
    """INSERT OR IGNORE INTO state SELECT 'census_from', CAST(unixepoch() AS TEXT)
        FROM state WHERE key = 'cursor'""",
    "DROP TRIGGER IF EXISTS charges_add_to_spend",
    "DROP TRIGGER IF EXISTS charges_leave_spend",
)
