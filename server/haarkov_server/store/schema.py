"""The tables, and the migrations that make them.

A stream is a snapshot and a log. `snapshots` and `stream_keys` hold its state at the snapshot's
position; the rows of `stream_log` from there on bring it up to date, and those within the window
are the data of its refits. Every write to a stream begins by updating its row of `streams` on
condition of the epoch and the length, so a server that is behind or deposed changes nothing.

A database that fails over can lose its latest commits, and reach the same epoch and length again
by other writes. So the condition also names the random `stamp` of the last append, and the
`revision`, which rises by random steps. Each row of the log keeps its append's stamp.

`requests` has the ids of recent appends, so that a retry counts once. `models` and `pins` have the
model versions as files, `alerts` the sequences that were judged abnormal, and `fits` with
`fit_chunks` the remote fits. Before a stream's `rebuilt_at`, its log may have gaps.

A released migration is never edited: a change of schema is a new entry of MIGRATIONS.
"""

from haarkov.errors import FormatError
from haarkov_server.store.database import Database

_VERSION_1 = (
    """CREATE TABLE streams (
        id BIGINT PRIMARY KEY,
        name BLOB NOT NULL UNIQUE,
        spec TEXT NOT NULL,
        request_id BLOB NOT NULL,
        created_at DOUBLE PRECISION NOT NULL,
        epoch BIGINT NOT NULL,
        claimed_at DOUBLE PRECISION NOT NULL,
        written_at DOUBLE PRECISION NOT NULL,
        revision BIGINT NOT NULL,
        length BIGINT NOT NULL,
        alphabet_size BIGINT NOT NULL,
        key_count BIGINT NOT NULL,
        model_version BIGINT NOT NULL
    )""",
    """CREATE TABLE snapshots (
        stream_id BIGINT NOT NULL,
        number BIGINT NOT NULL,
        position BIGINT NOT NULL,
        data BLOB NOT NULL,
        PRIMARY KEY (stream_id, number)
    )""",
    """CREATE TABLE stream_keys (
        stream_id BIGINT NOT NULL,
        name BLOB NOT NULL,
        began BIGINT NOT NULL,
        ended BIGINT NOT NULL,
        length BIGINT NOT NULL,
        tail BLOB NOT NULL,
        PRIMARY KEY (stream_id, name)
    )""",
    "CREATE INDEX stream_keys_by_age ON stream_keys (stream_id, ended)",
    """CREATE TABLE stream_log (
        stream_id BIGINT NOT NULL,
        ended BIGINT NOT NULL,
        codes BLOB NOT NULL,
        runs BLOB NOT NULL,
        covariates TEXT NOT NULL,
        names TEXT NOT NULL,
        PRIMARY KEY (stream_id, ended)
    )""",
    """CREATE TABLE requests (
        stream_id BIGINT NOT NULL,
        request_id BLOB NOT NULL,
        position BIGINT NOT NULL,
        digest BIGINT NOT NULL,
        written_at DOUBLE PRECISION NOT NULL,
        PRIMARY KEY (stream_id, request_id)
    )""",
    "CREATE INDEX requests_by_age ON requests (written_at)",
    """CREATE TABLE models (
        stream_id BIGINT NOT NULL,
        version BIGINT NOT NULL,
        summary TEXT NOT NULL,
        data BLOB NOT NULL,
        PRIMARY KEY (stream_id, version)
    )""",
    """CREATE TABLE fits (
        id TEXT PRIMARY KEY,
        owner TEXT NOT NULL,
        target TEXT NOT NULL,
        state TEXT NOT NULL,
        progress DOUBLE PRECISION NOT NULL,
        reason TEXT NOT NULL,
        error TEXT NOT NULL,
        created_at DOUBLE PRECISION NOT NULL,
        deadline DOUBLE PRECISION,
        finished_at DOUBLE PRECISION,
        attempts BIGINT NOT NULL,
        lease_until DOUBLE PRECISION NOT NULL,
        input TEXT NOT NULL,
        result TEXT NOT NULL
    )""",
    "CREATE INDEX fits_by_state ON fits (state, created_at)",
    """CREATE TABLE fit_chunks (
        blob_id TEXT NOT NULL,
        number BIGINT NOT NULL,
        written_at DOUBLE PRECISION NOT NULL,
        data BLOB NOT NULL,
        PRIMARY KEY (blob_id, number)
    )""",
)

_VERSION_2 = (
    "ALTER TABLE streams ADD COLUMN stamp BIGINT NOT NULL DEFAULT 0",
    "ALTER TABLE stream_log ADD COLUMN stamp BIGINT NOT NULL DEFAULT 0",
    "ALTER TABLE streams ADD COLUMN rebuilds BIGINT NOT NULL DEFAULT 0",
    "ALTER TABLE streams ADD COLUMN rebuilt_at BIGINT NOT NULL DEFAULT 0",
    "ALTER TABLE streams ADD COLUMN learned_from BIGINT NOT NULL DEFAULT 0",
    "ALTER TABLE streams ADD COLUMN last_version BIGINT NOT NULL DEFAULT 0",
    """CREATE TABLE pins (
        stream_id BIGINT NOT NULL,
        version BIGINT NOT NULL,
        PRIMARY KEY (stream_id, version)
    )""",
    "ALTER TABLE stream_keys ADD COLUMN events TEXT NOT NULL DEFAULT ''",
    """CREATE TABLE alerts (
        stream_id BIGINT NOT NULL,
        ended BIGINT NOT NULL,
        began BIGINT NOT NULL,
        name BLOB NOT NULL,
        details TEXT NOT NULL,
        accepted BIGINT NOT NULL,
        PRIMARY KEY (stream_id, ended),
        UNIQUE (stream_id, began)
    )""",
)

MIGRATIONS = (_VERSION_1, _VERSION_2)

# The tables that hold data, parents first; `schema_versions` is not among them.
STREAM_TABLES = ("snapshots", "stream_keys", "stream_log", "requests", "models", "pins", "alerts")
TABLES = ("streams", *STREAM_TABLES, "fits", "fit_chunks")

_LATEST = "SELECT COALESCE(MAX(version), 0) FROM schema_versions"


def stored_version(database: Database) -> int:
    """0 for a database that holds no store."""
    with database.read() as transaction:
        if not database.has_table(transaction, "schema_versions"):
            return 0
        return int(transaction.query(_LATEST)[0][0])


def migrate(database: Database, until: int | None = None) -> None:
    """Bring the schema up to date in one transaction. Servers may do this at the same time."""
    if stored_version(database) == len(MIGRATIONS):
        return  # so a server can start, and serve reads, while commits wait for a standby
    with database.write() as transaction:
        database.lock_schema(transaction)
        transaction.execute(
            "CREATE TABLE IF NOT EXISTS schema_versions (version BIGINT PRIMARY KEY)"
        )
        [(present,)] = transaction.query(_LATEST)
        if present > len(MIGRATIONS):
            raise FormatError(
                f"the store has schema version {present}, from a later release of Haarkov; "
                f"this one reads up to version {len(MIGRATIONS)}"
            )
        for version, statements in enumerate(MIGRATIONS[present:until], start=present + 1):
            for statement in statements:
                transaction.execute(statement)
            transaction.execute("INSERT INTO schema_versions VALUES (?)", (version,))
