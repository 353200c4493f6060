-- A delivery belongs to a server. Older rows that were delivered keep a NULL, so that the upgrade
-- does not rewrite the whole file. Readers find their server in the stored event.
ALTER TABLE deliveries ADD COLUMN server_id TEXT;
ALTER TABLE deliveries ADD COLUMN protocol TEXT; -- its endpoint's, as of its last request
ALTER TABLE deliveries ADD COLUMN probed INTEGER NOT NULL DEFAULT 0;

UPDATE deliveries INDEXED BY deliveries_undelivered
SET server_id = CASE WHEN origin IS NULL THEN json_extract(CAST(body AS TEXT), '$.server_id')
        ELSE ifnull(json_extract(origin, '$.event.server_id'), json_extract(origin, '$.labels.server_id')) END
WHERE status <> 'delivered';
CREATE INDEX deliveries_by_server ON deliveries (server_id)
WHERE status = 'pending' OR status = 'failed' OR status = 'skipped';

DROP VIEW delivery_log;
CREATE VIEW delivery_log AS
SELECT id, endpoint, event, event_id, username, status, reason, attempts, status_code,
    strftime('%Y-%m-%dT%H:%M:%fZ', not_before / 1000.0, 'unixepoch') AS next_attempt_at,
    strftime('%Y-%m-%dT%H:%M:%fZ', created_at / 1000.0, 'unixepoch') AS created_at,
    strftime('%Y-%m-%dT%H:%M:%fZ', updated_at / 1000.0, 'unixepoch') AS updated_at,
    ifnull(server_id, CASE WHEN origin IS NULL THEN json_extract(CAST(body AS TEXT), '$.server_id')
        ELSE ifnull(json_extract(origin, '$.event.server_id'), json_extract(origin, '$.labels.server_id')) END) AS server_id,
    protocol
FROM deliveries;

DROP VIEW attempt_log;
CREATE VIEW attempt_log AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', a.at / 1000.0, 'unixepoch') AS at,
    d.id AS delivery_id, d.endpoint, d.event, d.event_id, a.attempt, a.status, a.reason,
    a.status_code, a.duration_ms, a.response, a.error,
    ifnull(d.server_id, CASE WHEN d.origin IS NULL THEN json_extract(CAST(d.body AS TEXT), '$.server_id')
        ELSE ifnull(json_extract(d.origin, '$.event.server_id'), json_extract(d.origin, '$.labels.server_id')) END) AS server_id,
    d.protocol
FROM attempts a JOIN deliveries d ON d.seq = a.delivery;

-- Whose pause and failures these are: '' for an endpoint with no server, and NULL if not yet known.
ALTER TABLE endpoints ADD COLUMN for_server TEXT;
CREATE TABLE pauses_of_former_servers (
    name TEXT NOT NULL,
    for_server TEXT NOT NULL,
    paused_by TEXT NOT NULL,
    paused_at INTEGER,
    pause_author TEXT,
    PRIMARY KEY (name, for_server)
) WITHOUT ROWID;

-- A log that has been used is not new, and so may be stale. See `write/generation.rs`.
INSERT INTO totals (name, count) SELECT 'generation:', 0 WHERE EXISTS (SELECT 1 FROM deliveries);

-- What the log that a restore replaced knew of later deliveries, whose copies may still come.
CREATE TABLE results_before_restore (
    id TEXT PRIMARY KEY,
    status TEXT NOT NULL,
    reason TEXT,
    run INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    ended_at INTEGER NOT NULL,
    erased INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX results_by_age ON results_before_restore (ended_at);

-- Every name that each server's endpoints have had. A delivery's id follows from the name.
CREATE TABLE names_of_servers (
    server_id TEXT NOT NULL,
    name TEXT NOT NULL,
    protocol TEXT NOT NULL, -- the first that it had, which stands in for a delivery's NULL
    PRIMARY KEY (server_id, name)
) WITHOUT ROWID;

-- What is known of an endpoint's receiver. Each is a hash of the URL for which it holds.
ALTER TABLE endpoints ADD COLUMN confirming_url INTEGER;
ALTER TABLE endpoints ADD COLUMN gone_url INTEGER;

-- Votes that wait for their server to claim them. They are in no backlog.
ALTER TABLE deliveries ADD COLUMN offered_at INTEGER;
ALTER TABLE deliveries ADD COLUMN offer_ended_at INTEGER;
ALTER TABLE deliveries ADD COLUMN player_hash INTEGER;
DROP INDEX deliveries_backlog;
CREATE INDEX deliveries_backlog ON deliveries (endpoint, silence_mark)
WHERE status = 'pending' AND reason IS NOT 'endpoint_unusable' AND reason IS NOT 'awaiting_earlier_event'
    AND reason IS NOT 'awaiting_claim';
CREATE INDEX deliveries_offered ON deliveries (endpoint) WHERE reason = 'awaiting_claim';
CREATE INDEX deliveries_by_player ON deliveries (endpoint, player_hash, reason, offer_ended_at)
WHERE player_hash IS NOT NULL;

-- Each endpoint that may have votes on offer, and a hash of the settings under which they were
-- offered. It is NULL if those have not all been the same.
CREATE TABLE offers (endpoint TEXT PRIMARY KEY, terms INTEGER) WITHOUT ROWID;

-- Who did what, and which deliveries each replay or cancellation took.
CREATE TABLE actions (
    seq INTEGER PRIMARY KEY,
    at INTEGER NOT NULL,
    author TEXT NOT NULL,
    action TEXT NOT NULL,
    endpoint TEXT,
    count INTEGER NOT NULL,
    detail TEXT
);
CREATE INDEX actions_by_time ON actions (at, endpoint);
CREATE TABLE delivery_actions (
    seq INTEGER PRIMARY KEY,
    delivery INTEGER NOT NULL, -- deliveries.seq
    at INTEGER NOT NULL,
    author TEXT NOT NULL,
    action TEXT NOT NULL
);
CREATE INDEX actions_by_delivery ON delivery_actions (delivery);
CREATE VIEW action_log AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', at / 1000.0, 'unixepoch') AS at, author AS "by", action, endpoint, count, detail
FROM actions;
ALTER TABLE endpoints ADD COLUMN paused_at INTEGER;
ALTER TABLE endpoints ADD COLUMN pause_author TEXT;

ALTER TABLE deliveries ADD COLUMN erased INTEGER NOT NULL DEFAULT 0;
-- Summaries get the extra fields, and older ones may name pruned players. The daemon writes them all again.
DELETE FROM summaries;
DELETE FROM block_terms;
-- What an older format has pruned is still in unused bytes. This count has the daemon scrub those.
INSERT INTO totals (name, count) SELECT 'pruned', 1 FROM totals WHERE name = 'deliveries';

-- What each endpoint is owed, and its deliveries in doubt. `queue/owed.rs` has the same condition.
CREATE INDEX deliveries_owed ON deliveries (endpoint, seq, server_id, created_at, reason)
WHERE (status = 'failed' OR ((status = 'exhausted' OR status = 'skipped') AND reason IN
    ('attempts_used', 'expired', 'copy_refused', 'not_configured', 'not_verified', 'unsafe_url', 'in_doubt')))
    AND NOT one_shot AND event IS NOT 'heart.test' AND NOT erased;

-- For `catch_up`: whether something has failed since its last round began, and how many rounds are due.
ALTER TABLE endpoints ADD COLUMN has_missed INTEGER NOT NULL DEFAULT 0;
ALTER TABLE endpoints ADD COLUMN catch_ups_due INTEGER NOT NULL DEFAULT 0;
CREATE INDEX endpoints_catching_up ON endpoints (name) WHERE catch_ups_due > 0;

ALTER TABLE endpoints ADD COLUMN last_real_attempt INTEGER; -- as `last_attempt`, without tests
UPDATE endpoints SET last_real_attempt = (
    SELECT a.seq FROM attempts a JOIN deliveries d ON d.seq = a.delivery WHERE a.seq = last_attempt AND NOT d.one_shot
);
