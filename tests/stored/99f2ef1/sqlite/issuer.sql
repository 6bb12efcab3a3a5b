PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE facts (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT;
INSERT INTO "facts" VALUES('freeze','off');
CREATE TABLE heads (
    gate   TEXT NOT NULL,
    domain TEXT NOT NULL,
    seq    INTEGER NOT NULL,
    hash   TEXT NOT NULL,
    PRIMARY KEY (gate, domain)
) STRICT;
INSERT INTO "heads" VALUES('','dom_90cb546872e79c3a018e4e135fa45445',5,'cbf44af7676fbcdd26b4f584ab349aedbbeb7ba1fca1746961b3a2c4bcd0bc25');
CREATE TABLE issuer (
    id       INTEGER PRIMARY KEY CHECK (id = 1),
    name     TEXT NOT NULL,
    -- Rises with every change by an operator, so that a running issuer can notice cheaply.
    revision INTEGER NOT NULL,
    -- A random id for each of the latest revisions, newest first, each followed by a space.
    history  TEXT NOT NULL,
    sequence INTEGER NOT NULL,
    epoch    INTEGER NOT NULL
) STRICT;
INSERT INTO "issuer" VALUES(1,'zerogate-a671d19a',2,'5b39a4129bc9e02f 1b2db480a8c921be ',1,1);
CREATE TABLE keys (
    id         TEXT PRIMARY KEY,
    public     TEXT NOT NULL,
    state      TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;
INSERT INTO "keys" VALUES('6a3803d5f059902a','gTl3Dqh9F19Wo1Rmw0x+zMuNipG07jeiXfYPW4/Js5Q=','active',1797823827581);
CREATE TABLE operations (
    gate       TEXT NOT NULL,
    id         TEXT NOT NULL,
    request    TEXT NOT NULL,
    pass       TEXT,
    keep_until INTEGER NOT NULL,
    PRIMARY KEY (gate, id)
) STRICT;
CREATE TABLE reviews (
    id         TEXT PRIMARY KEY,
    claim      TEXT NOT NULL,
    agent      TEXT NOT NULL,
    workspace  TEXT NOT NULL,
    holder     TEXT NOT NULL,
    action     TEXT NOT NULL,
    why        TEXT NOT NULL,
    preview    TEXT,
    opened_at  INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    state      TEXT NOT NULL,
    active     INTEGER NOT NULL,
    decided_by TEXT,
    note       TEXT,
    domain     TEXT,
    -- 1 once the webhook has heard of it. Until then, minus the number of failures.
    announced  INTEGER NOT NULL
) STRICT;
INSERT INTO "reviews" VALUES('rv_3a780312914028729cd8afde245e5362','5a99d8949ffb1ccb81414a9081a227bc2566f3a5fcae5a1957526bb4092b6f6e','report-bot','acme','{"agent_id":"report-bot","principal_id":null,"runtime_session_id":null,"workspace_id":"acme"}','{"adapter":"zerogate.azure-blob.v1","category":"write","executable":"AzureBlob.PutBlob","metadata":{"body_bytes":4,"body_sha256":"3a6eb0790f39ac87c94f3856b2dd2c5d110e6811602261a9a923d3bb23adc8b7","headers":{"x-ms-blob-content-type":"application/octet-stream","x-ms-blob-type":"BlockBlob"}},"operation":"put_blob","reversible":false,"runtime":"http","schema_version":"osuite.cava.canonical_action.v1","subject":"held","systems_touched":["azure_blob"],"target":"devstoreaccount1/box"}','a person should look',NULL,1797823827878,1797827427907,'approved',1,'on-call',NULL,NULL,0);
CREATE TABLE revocations (
    kind  TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (kind, value)
) STRICT;
INSERT INTO "revocations" VALUES('agent','retired-bot');
CREATE UNIQUE INDEX reviews_active ON reviews (claim) WHERE active = 1;
CREATE INDEX operations_expiry ON operations (keep_until);
COMMIT;
