"""The ledger's first tables, as they were released. `schema_2` adds to them."""

STATEMENTS = (
    """CREATE TABLE IF NOT EXISTS billing_accounts (
        organization_id TEXT PRIMARY KEY,
        stripe_customer_id TEXT NOT NULL,
        subscribed_at INTEGER)""",
    """CREATE TABLE IF NOT EXISTS leases (
        name TEXT PRIMARY KEY, owner TEXT NOT NULL, expires_at INTEGER NOT NULL) STRICT""",
    "CREATE TABLE IF NOT EXISTS catalogs (version TEXT PRIMARY KEY, prices TEXT NOT NULL) STRICT",
    """CREATE TABLE IF NOT EXISTS releases (
        effective_at INTEGER PRIMARY KEY, version TEXT NOT NULL) STRICT""",
    "CREATE TABLE IF NOT EXISTS moves (at INTEGER PRIMARY KEY) STRICT",
    """CREATE TABLE IF NOT EXISTS windows (
        start INTEGER PRIMARY KEY,
        until INTEGER NOT NULL,
        due_at INTEGER,
        position INTEGER NOT NULL,
        points INTEGER,
        basis TEXT NOT NULL) STRICT""",
    "CREATE INDEX IF NOT EXISTS windows_due ON windows (due_at) WHERE due_at IS NOT NULL",
    """CREATE TABLE IF NOT EXISTS readings (
        id TEXT PRIMARY KEY,
        window_start INTEGER NOT NULL,
        window_end INTEGER NOT NULL,
        organization TEXT NOT NULL,
        provider TEXT NOT NULL,
        model TEXT NOT NULL,
        features TEXT NOT NULL,
        invalid INTEGER NOT NULL,
        revision INTEGER NOT NULL,
        requests INTEGER NOT NULL,
        quantities TEXT NOT NULL,
        basis TEXT NOT NULL,
        sample_interval INTEGER NOT NULL,
        read_at INTEGER NOT NULL,
        passes INTEGER NOT NULL,
        unbilled TEXT,
        reason TEXT) STRICT, WITHOUT ROWID""",
    """CREATE INDEX IF NOT EXISTS readings_open
        ON readings (reason, organization, provider, model) WHERE reason IS NOT NULL""",
    "CREATE INDEX IF NOT EXISTS readings_new ON readings (id) WHERE reason = 'new'",
    """CREATE TABLE IF NOT EXISTS charges (
        identifier TEXT NOT NULL UNIQUE,
        kind TEXT NOT NULL CHECK (kind IN ('usage', 'correction', 'adjustment')),
        reading TEXT,
        replaces TEXT,
        generation INTEGER NOT NULL DEFAULT 0,
        organization TEXT NOT NULL,
        customer TEXT NOT NULL,
        shard INTEGER NOT NULL,
        provider TEXT NOT NULL,
        model TEXT NOT NULL,
        measure TEXT NOT NULL,
        meter_value TEXT NOT NULL,
        window_start INTEGER NOT NULL,
        window_end INTEGER NOT NULL,
        timestamp INTEGER NOT NULL,
        carried INTEGER NOT NULL DEFAULT 0,
        parts TEXT NOT NULL,
        quantity INTEGER NOT NULL,
        value INTEGER NOT NULL,
        catalog TEXT NOT NULL,
        unit_amount TEXT NOT NULL,
        amount TEXT NOT NULL,
        cost TEXT NOT NULL,
        amount_e4 INTEGER NOT NULL,
        cost_e4 INTEGER NOT NULL,
        created_at INTEGER NOT NULL,
        adjusts TEXT,
        method TEXT,
        reason_code TEXT,
        note TEXT,
        status TEXT NOT NULL CHECK (status IN
            ('pending', 'sent', 'doubt', 'held', 'replaced', 'applying', 'credited', 'waived')),
        reason TEXT,
        attempts INTEGER NOT NULL DEFAULT 0,
        attempted_at INTEGER,
        doubt_since INTEGER,
        delivered_at INTEGER,
        reference TEXT) STRICT""",
    """CREATE INDEX IF NOT EXISTS charges_open ON charges (status)
        WHERE status = 'pending' OR status = 'doubt' OR status = 'held' """,
    "CREATE INDEX IF NOT EXISTS charges_customer ON charges (customer, timestamp)",
    "CREATE INDEX IF NOT EXISTS charges_time ON charges (timestamp)",
    """CREATE TRIGGER IF NOT EXISTS charges_are_frozen
        BEFORE UPDATE OF identifier, kind, organization, customer, provider, model, measure,
            meter_value, window_start, window_end, timestamp, carried, parts, quantity, value,
            catalog, unit_amount, amount, cost, amount_e4, cost_e4 ON charges
        BEGIN SELECT RAISE(ABORT, 'a charge is frozen: correct it with a new row'); END""",
    "CREATE TABLE IF NOT EXISTS totals (key TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT",
    """CREATE TABLE IF NOT EXISTS combinations (
        customer TEXT NOT NULL, provider TEXT NOT NULL, meter_value TEXT NOT NULL,
        PRIMARY KEY (customer, provider, meter_value)) STRICT, WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS alerts (
        cause TEXT PRIMARY KEY, message TEXT NOT NULL, raised_at INTEGER NOT NULL,
        sent_at INTEGER) STRICT""",
    """CREATE TABLE IF NOT EXISTS spend (
        organization TEXT NOT NULL, day INTEGER NOT NULL, amount_e4 INTEGER NOT NULL,
        PRIMARY KEY (organization, day)) STRICT, WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS credits (
        id TEXT PRIMARY KEY,
        organization TEXT NOT NULL,
        amount INTEGER NOT NULL,
        effective_at INTEGER NOT NULL,
        expires_at INTEGER,
        stripe_grant_id TEXT NOT NULL) STRICT""",
    "CREATE INDEX IF NOT EXISTS credits_organization ON credits (organization)",
    """CREATE TABLE IF NOT EXISTS allowances (
        customer TEXT NOT NULL, period_start INTEGER NOT NULL, amount INTEGER NOT NULL,
        stripe_grant_id TEXT, PRIMARY KEY (customer, period_start)) STRICT, WITHOUT ROWID""",
    """CREATE INDEX IF NOT EXISTS allowances_open ON allowances (period_start)
        WHERE stripe_grant_id IS NULL""",
    """CREATE TABLE IF NOT EXISTS balances (
        organization_id TEXT PRIMARY KEY,
        period_start INTEGER,
        spend TEXT NOT NULL DEFAULT '0',
        budget TEXT,
        balance TEXT NOT NULL DEFAULT '0',
        blocked INTEGER NOT NULL DEFAULT 0,
        updated_at INTEGER,
        stale INTEGER NOT NULL DEFAULT 1) STRICT""",
    "CREATE INDEX IF NOT EXISTS balances_stale ON balances (organization_id) WHERE stale > 0",
    """CREATE TRIGGER IF NOT EXISTS charges_add_to_spend AFTER INSERT ON charges BEGIN
        INSERT INTO spend VALUES (NEW.organization, NEW.timestamp / 86400 * 86400, NEW.amount_e4)
            ON CONFLICT DO UPDATE SET amount_e4 = amount_e4 + excluded.amount_e4;
        INSERT INTO balances (organization_id) VALUES (NEW.organization)
            ON CONFLICT DO UPDATE SET stale = stale + 1; END""",
    """CREATE TRIGGER IF NOT EXISTS charges_leave_spend AFTER UPDATE OF status ON charges
        WHEN NEW.status IN ('replaced', 'waived') AND OLD.status NOT IN ('replaced', 'waived') BEGIN
        UPDATE spend SET amount_e4 = amount_e4 - OLD.amount_e4
            WHERE organization = OLD.organization AND day = OLD.timestamp / 86400 * 86400;
        UPDATE balances SET stale = stale + 1 WHERE organization_id = OLD.organization; END""",
    """CREATE TRIGGER IF NOT EXISTS credits_change_balances AFTER INSERT ON credits BEGIN
        INSERT INTO balances (organization_id) VALUES (NEW.organization)
            ON CONFLICT DO UPDATE SET stale = stale + 1; END""",
    """CREATE TRIGGER IF NOT EXISTS accounts_have_balances AFTER INSERT ON billing_accounts BEGIN
        INSERT INTO balances (organization_id) VALUES (NEW.organization_id)
            ON CONFLICT DO NOTHING; END""",
    """CREATE TABLE IF NOT EXISTS archives (
        key TEXT PRIMARY KEY,
        source TEXT NOT NULL,
        first_at INTEGER NOT NULL,
        last_at INTEGER NOT NULL,
        row_count INTEGER NOT NULL,
        sha256 TEXT NOT NULL) STRICT""",
    """CREATE VIEW IF NOT EXISTS changes
        (owner, state, windows, readings, outcomes, charges, totals, combinations)
        AS SELECT NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL""",
    """CREATE TRIGGER IF NOT EXISTS changes_apply INSTEAD OF INSERT ON changes BEGIN
        SELECT RAISE(ABORT, 'the lease was lost')
            WHERE NOT EXISTS (SELECT 1 FROM leases WHERE name = 'run' AND owner = NEW.owner);
        REPLACE INTO state SELECT j.key, j.value FROM json_each(NEW.state) j;
        REPLACE INTO totals SELECT j.key, j.value FROM json_each(NEW.totals) j;
        REPLACE INTO windows SELECT {windows} FROM json_each(NEW.windows) j;
        REPLACE INTO readings SELECT {readings} FROM json_each(NEW.readings) j;
        SELECT RAISE(ABORT, 'a charge changed meanwhile') FROM json_each(NEW.outcomes) j
            CROSS JOIN charges c ON c.identifier = j.value ->> 0 WHERE c.status != 'held';
        UPDATE charges SET status = j.value ->> 1, reason = j.value ->> 2
            FROM json_each(NEW.outcomes) j WHERE identifier = j.value ->> 0;
        INSERT INTO charges (identifier, kind, reading, replaces, generation, organization,
            customer, shard, provider, model, measure, meter_value, window_start, window_end,
            timestamp, carried, parts, quantity, value, catalog, unit_amount, amount, cost,
            amount_e4, cost_e4, created_at, adjusts, method, reason_code, note, status)
            SELECT {charges} FROM json_each(NEW.charges) j;
        REPLACE INTO combinations SELECT {combinations} FROM json_each(NEW.combinations) j;
        END""".format_map(
        {
            table: ", ".join(f"j.value ->> {n}" for n in range(width))
            for table, width in {
                "windows": 6,
                "readings": 17,
                "charges": 31,
                "combinations": 3,
            }.items()
        }
    ),
    """CREATE VIEW IF NOT EXISTS archiving (key, source, first_at, last_at, sha256, ids)
        AS SELECT NULL, NULL, NULL, NULL, NULL, NULL""",
    """CREATE TRIGGER IF NOT EXISTS archiving_apply INSTEAD OF INSERT ON archiving BEGIN
        INSERT INTO archives VALUES (NEW.key, NEW.source, NEW.first_at, NEW.last_at,
            json_array_length(NEW.ids), NEW.sha256);
        DELETE FROM charges
            WHERE NEW.source = 'charges' AND identifier IN (SELECT value FROM json_each(NEW.ids));
        DELETE FROM readings
            WHERE NEW.source = 'readings' AND id IN (SELECT value FROM json_each(NEW.ids)); END""",
)
