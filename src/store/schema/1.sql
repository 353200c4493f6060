-- The tables are hookhop's own; operators use the two views. Times are Unix milliseconds.

CREATE TABLE deliveries (
    seq INTEGER PRIMARY KEY,
    id TEXT NOT NULL,
    endpoint TEXT,
    event TEXT,
    event_id TEXT,
    username TEXT,
    sequence TEXT, -- shared by the steps of one referral
    stage INTEGER,
    status TEXT NOT NULL,
    reason TEXT,
    run INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    copy INTEGER NOT NULL,
    not_before INTEGER,
    confirmed INTEGER NOT NULL,
    status_code INTEGER,
    interruptions INTEGER NOT NULL,
    duplicates INTEGER NOT NULL,
    overdue_at INTEGER,
    unusable_since INTEGER,
    one_shot INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    origin TEXT, -- set when `body` is a source message as it came, else `body` is our event
    body BLOB NOT NULL
);
-- These are partial, so that a delivered row is in none of them.
CREATE INDEX deliveries_undelivered ON deliveries (status) WHERE status <> 'delivered';
CREATE INDEX deliveries_waiting ON deliveries (overdue_at) WHERE status = 'pending' OR status = 'failed';
CREATE INDEX deliveries_parked ON deliveries (endpoint)
    WHERE status = 'pending' AND reason <> 'awaiting_earlier_event';
CREATE INDEX deliveries_in_sequence ON deliveries (sequence)
    WHERE sequence IS NOT NULL AND overdue_at IS NOT NULL;

-- Finds deliveries by the start of their id. The newest may not be in it yet.
CREATE TABLE ids (key INTEGER NOT NULL, seq INTEGER NOT NULL, PRIMARY KEY (key, seq)) WITHOUT ROWID;

CREATE TABLE attempts (
    seq INTEGER PRIMARY KEY,
    delivery INTEGER NOT NULL, -- deliveries.seq
    at INTEGER NOT NULL,
    run INTEGER NOT NULL,
    attempt INTEGER,
    status TEXT NOT NULL,
    reason TEXT,
    status_code INTEGER,
    duration_ms INTEGER,
    response TEXT,
    error TEXT,
    cause TEXT,
    location TEXT,
    clock_skew_s INTEGER
);
CREATE INDEX attempts_by_delivery ON attempts (delivery);

CREATE TABLE endpoints (
    name TEXT PRIMARY KEY,
    paused_by TEXT,
    consecutive_failures INTEGER NOT NULL DEFAULT 0,
    last_at INTEGER,
    last_status TEXT,
    last_status_code INTEGER
) WITHOUT ROWID;
CREATE INDEX endpoints_paused ON endpoints (name) WHERE paused_by IS NOT NULL;

-- Deliveries by status, the highest seq that each table has used, and the seq up to which `ids` is whole.
CREATE TABLE totals (name TEXT PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;

CREATE TABLE activity (
    minute INTEGER NOT NULL,
    status TEXT NOT NULL,
    count INTEGER NOT NULL,
    PRIMARY KEY (minute, status)
) WITHOUT ROWID;

-- For each block of 1,024 rows, hashes of what can be searched for in it.
CREATE TABLE summaries (
    of_table TEXT NOT NULL,
    block INTEGER NOT NULL,
    first_at INTEGER NOT NULL,
    last_at INTEGER NOT NULL,
    terms BLOB NOT NULL,
    UNIQUE (of_table, block)
);

CREATE VIEW delivery_log AS
SELECT id, endpoint, event, event_id, username, status, reason, attempts, status_code,
    strftime('%Y-%m-%dT%H:%M:%fZ', not_before / 1000.0, 'unixepoch') AS next_attempt_at,
    strftime('%Y-%m-%dT%H:%M:%fZ', created_at / 1000.0, 'unixepoch') AS created_at,
    strftime('%Y-%m-%dT%H:%M:%fZ', updated_at / 1000.0, 'unixepoch') AS updated_at
FROM deliveries;

CREATE VIEW attempt_log AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', a.at / 1000.0, 'unixepoch') AS at,
    d.id AS delivery_id, d.endpoint, d.event, d.event_id, a.attempt, a.status, a.reason,
    a.status_code, a.duration_ms, a.response, a.error
FROM attempts a JOIN deliveries d ON d.seq = a.delivery;
