-- Version 1. This text is frozen: a change is a further migration.
-- Times are milliseconds since 1970. PostgreSQL reads INTEGER as BIGINT, and BLOB as BYTEA.

-- One row, which every write transaction locks first.
CREATE TABLE ledger (
    id           INTEGER PRIMARY KEY CHECK (id = 1),
    gate_key     TEXT NOT NULL,
    domain       TEXT NOT NULL,
    domain_since INTEGER NOT NULL,
    head_seq     INTEGER NOT NULL,
    head_hash    TEXT NOT NULL,
    clock        INTEGER NOT NULL,
    fenced       TEXT,
    checkpoint   TEXT
) STRICT;

CREATE TABLE records (
    seq       INTEGER PRIMARY KEY,
    at        INTEGER NOT NULL,
    hash      TEXT NOT NULL,
    signature TEXT,
    body      BLOB NOT NULL
) STRICT;

-- Used nonces and pass ids. A row outlives its receipt, and has none if the pass was cancelled.
-- The selective column leads each key, so that neither index looks useful for the other's lookup.
CREATE TABLE spent (
    issuer     TEXT NOT NULL,
    workspace  TEXT NOT NULL,
    nonce      TEXT NOT NULL,
    pass_id    TEXT NOT NULL,
    pass_hash  TEXT NOT NULL,
    expires_at INTEGER NOT NULL,
    receipt    INTEGER,
    PRIMARY KEY (nonce, issuer, workspace)
) STRICT, WITHOUT ROWID;
CREATE UNIQUE INDEX spent_pass_id ON spent (pass_id, issuer, workspace);

-- One row for each admission. Only rows that can still change are watched, and only those are
-- indexed by slot, so the index stays small however long the ledger grows.
CREATE TABLE effects (
    receipt     INTEGER PRIMARY KEY REFERENCES records (seq) ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED,
    slot        INTEGER NOT NULL,
    target_slot INTEGER NOT NULL,
    effect      TEXT NOT NULL,
    claim       TEXT NOT NULL,
    idempotency TEXT,
    expires_at  INTEGER NOT NULL,
    gate        INTEGER NOT NULL,
    state       TEXT NOT NULL,
    outcome     INTEGER,
    changed_at  INTEGER NOT NULL,
    superseded  INTEGER NOT NULL,
    joinable    INTEGER NOT NULL,
    read_back   INTEGER NOT NULL,
    watched     INTEGER NOT NULL
) STRICT;
CREATE INDEX effects_watched ON effects (slot) WHERE watched = 1;
CREATE INDEX effects_keyed ON effects (idempotency) WHERE idempotency IS NOT NULL;

CREATE TABLE quotas (
    name    TEXT PRIMARY KEY,
    last_at INTEGER NOT NULL,
    actions INTEGER NOT NULL,
    bytes   INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE snapshots (
    issuer   TEXT PRIMARY KEY,
    sequence INTEGER NOT NULL,
    body     TEXT NOT NULL
) STRICT;

CREATE TABLE prepared (
    id         INTEGER PRIMARY KEY,
    claim      TEXT NOT NULL,
    pass_id    TEXT NOT NULL,
    share      TEXT NOT NULL,
    not_before INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    body       BLOB NOT NULL
) STRICT;
CREATE INDEX prepared_claim ON prepared (claim, not_before);
CREATE INDEX prepared_expiry ON prepared (expires_at);

CREATE TABLE counters (
    name  TEXT PRIMARY KEY,
    total INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
