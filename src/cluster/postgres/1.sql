-- The tables are hookhop's own; reports use the views. All shards of a database share them.

CREATE TABLE hookhop_schema (version integer NOT NULL);
INSERT INTO hookhop_schema VALUES (1);

CREATE TABLE hookhop_clusters (
    prefix text PRIMARY KEY,
    epoch bigint NOT NULL DEFAULT 0,
    epoch_id text NOT NULL DEFAULT '',
    leader text NOT NULL DEFAULT '',
    holds_prefix boolean NOT NULL DEFAULT false,
    written_at timestamptz NOT NULL DEFAULT now(),
    history text, -- set by the transaction that uploads the first leader's files
    registry_position bigint NOT NULL DEFAULT 0,
    registry_deletions_kept_after bigint NOT NULL DEFAULT 0,
    log_position bigint NOT NULL DEFAULT 0,
    log_deletions_kept_after bigint NOT NULL DEFAULT 0
);

CREATE TABLE hookhop_members (
    prefix text, name text, id text,
    is_leader boolean NOT NULL, lag_seconds float8 NOT NULL, endpoints text NOT NULL, sources text NOT NULL,
    written_at timestamptz NOT NULL,
    PRIMARY KEY (prefix, name, id)
);

CREATE TABLE hookhop_deletions (
    prefix text COLLATE "C", file text COLLATE "C", position bigint, of_table text NOT NULL, key1 bytea, key2 bytea,
    PRIMARY KEY (prefix, file, position)
);

-- Each copied table of the two files, with the position of each row's last change. Times are Unix
-- milliseconds. A server's id has no limit and an index entry has one, so keys hold its hash. The
-- indexes on positions are partial only so that no look-up by key can be planned with them.

CREATE TABLE hookhop_registry_key_check (
    prefix text COLLATE "C", position bigint NOT NULL,
    rowid bigint, sealed bytea,
    PRIMARY KEY (prefix, rowid)
);
CREATE INDEX ON hookhop_registry_key_check (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_registry_endpoints (
    prefix text COLLATE "C", position bigint NOT NULL,
    name text, created_at bigint, settings bytea,
    PRIMARY KEY (prefix, name)
);
CREATE INDEX ON hookhop_registry_endpoints (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_registry_links (
    prefix text COLLATE "C", position bigint NOT NULL,
    token_hash bytea, name text, identity text, rights text, expires_at bigint,
    PRIMARY KEY (prefix, token_hash)
);
CREATE INDEX ON hookhop_registry_links (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_registry_changes (
    prefix text COLLATE "C", position bigint NOT NULL,
    revision bigint, at bigint, name text, action text, keys text, author text, needs_event bigint,
    PRIMARY KEY (prefix, revision)
);
CREATE INDEX ON hookhop_registry_changes (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_registry_epochs (
    prefix text COLLATE "C", position bigint NOT NULL,
    first_position bigint, id text,
    PRIMARY KEY (prefix, first_position)
);
CREATE INDEX ON hookhop_registry_epochs (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_deliveries (
    prefix text COLLATE "C", position bigint NOT NULL,
    seq bigint, id text, endpoint text, event text, event_id text, username text, sequence text, stage bigint,
    status text, reason text, run bigint, attempts bigint, copy bigint, not_before bigint, confirmed bigint,
    status_code bigint, interruptions bigint, duplicates bigint, overdue_at bigint, unusable_since bigint,
    one_shot bigint, created_at bigint, updated_at bigint, origin text, body bytea, redelivered bigint,
    ready_at bigint, silence_mark bigint, server_id text, protocol text, probed bigint,
    offered_at bigint, offer_ended_at bigint, player_hash bigint, erased bigint,
    PRIMARY KEY (prefix, seq)
);
CREATE INDEX ON hookhop_log_deliveries (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_attempts (
    prefix text COLLATE "C", position bigint NOT NULL,
    seq bigint, delivery bigint, at bigint, run bigint, attempt bigint, status text, reason text,
    status_code bigint, duration_ms bigint, response text, error text, cause text, location text,
    clock_skew_s bigint, diagnosis text, url text,
    PRIMARY KEY (prefix, seq)
);
CREATE INDEX ON hookhop_log_attempts (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_endpoints (
    prefix text COLLATE "C", position bigint NOT NULL,
    name text, paused_by text, consecutive_failures bigint, last_at bigint, last_status text,
    last_status_code bigint, last_diagnosis text, last_attempt bigint, for_server text,
    confirming_url bigint, gone_url bigint, paused_at bigint, pause_author text,
    has_missed bigint, catch_ups_due bigint, last_real_attempt bigint,
    PRIMARY KEY (prefix, name)
);
CREATE INDEX ON hookhop_log_endpoints (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_totals (
    prefix text COLLATE "C", position bigint NOT NULL,
    name text, count bigint,
    PRIMARY KEY (prefix, name)
);
CREATE INDEX ON hookhop_log_totals (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_activity (
    prefix text COLLATE "C", position bigint NOT NULL,
    minute bigint, status text, count bigint,
    PRIMARY KEY (prefix, minute, status)
);
CREATE INDEX ON hookhop_log_activity (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_silences (
    prefix text COLLATE "C", position bigint NOT NULL,
    endpoint text, total_ms bigint, at_last_reply_ms bigint, counted_to bigint,
    PRIMARY KEY (prefix, endpoint)
);
CREATE INDEX ON hookhop_log_silences (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_backlogs (
    prefix text COLLATE "C", position bigint NOT NULL,
    endpoint text,
    PRIMARY KEY (prefix, endpoint)
);
CREATE INDEX ON hookhop_log_backlogs (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_backlog_notices (
    prefix text COLLATE "C", position bigint NOT NULL,
    seq bigint, at bigint, endpoint text, began_as text,
    PRIMARY KEY (prefix, seq)
);
CREATE INDEX ON hookhop_log_backlog_notices (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_outages (
    prefix text COLLATE "C", position bigint NOT NULL,
    endpoint text, since bigint, failures bigint, is_announced bigint,
    PRIMARY KEY (prefix, endpoint)
);
CREATE INDEX ON hookhop_log_outages (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_pauses_of_former_servers (
    prefix text COLLATE "C", position bigint NOT NULL,
    name text, for_server text, paused_by text, paused_at bigint, pause_author text,
    server_hash bigint GENERATED ALWAYS AS (hashtextextended(for_server, 0)) STORED,
    PRIMARY KEY (prefix, name, server_hash)
);
CREATE INDEX ON hookhop_log_pauses_of_former_servers (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_results_before_restore (
    prefix text COLLATE "C", position bigint NOT NULL,
    id text, status text, reason text, run bigint, attempts bigint, ended_at bigint, erased bigint,
    PRIMARY KEY (prefix, id)
);
CREATE INDEX ON hookhop_log_results_before_restore (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_names_of_servers (
    prefix text COLLATE "C", position bigint NOT NULL,
    server_id text, name text, protocol text,
    server_hash bigint GENERATED ALWAYS AS (hashtextextended(server_id, 0)) STORED,
    PRIMARY KEY (prefix, server_hash, name)
);
CREATE INDEX ON hookhop_log_names_of_servers (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_offers (
    prefix text COLLATE "C", position bigint NOT NULL,
    endpoint text, terms bigint,
    PRIMARY KEY (prefix, endpoint)
);
CREATE INDEX ON hookhop_log_offers (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_actions (
    prefix text COLLATE "C", position bigint NOT NULL,
    seq bigint, at bigint, author text, action text, endpoint text, count bigint, detail text,
    PRIMARY KEY (prefix, seq)
);
CREATE INDEX ON hookhop_log_actions (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_delivery_actions (
    prefix text COLLATE "C", position bigint NOT NULL,
    seq bigint, delivery bigint, at bigint, author text, action text,
    PRIMARY KEY (prefix, seq)
);
CREATE INDEX ON hookhop_log_delivery_actions (prefix, position) WHERE position > 0;

CREATE TABLE hookhop_log_epochs (
    prefix text COLLATE "C", position bigint NOT NULL,
    first_position bigint, id text,
    PRIMARY KEY (prefix, first_position)
);
CREATE INDEX ON hookhop_log_epochs (prefix, position) WHERE position > 0;

-- Deliveries from before the log had `server_id` name their server only in the stored event.
CREATE FUNCTION hookhop_server_in(origin text, body bytea) RETURNS text LANGUAGE sql STABLE
RETURN substring(coalesce(origin, convert_from(CASE WHEN origin IS NULL THEN body END, 'UTF8')) FROM '"server_id":"([^"]*)"');

CREATE VIEW delivery_log AS
SELECT prefix, id, endpoint, event, event_id, username, status, reason, attempts, status_code,
    to_timestamp(not_before / 1000.0) AS next_attempt_at,
    to_timestamp(created_at / 1000.0) AS created_at,
    to_timestamp(updated_at / 1000.0) AS updated_at,
    coalesce(server_id, hookhop_server_in(origin, body)) AS server_id, protocol
FROM hookhop_log_deliveries;

CREATE VIEW attempt_log AS
SELECT a.prefix, to_timestamp(a.at / 1000.0) AS at,
    d.id AS delivery_id, d.endpoint, d.event, d.event_id, a.attempt, a.status, a.reason,
    a.status_code, a.duration_ms, a.response, a.error,
    coalesce(d.server_id, hookhop_server_in(d.origin, d.body)) AS server_id, d.protocol
FROM hookhop_log_attempts a JOIN hookhop_log_deliveries d ON (d.prefix, d.seq) = (a.prefix, a.delivery);

CREATE VIEW action_log AS
SELECT prefix, to_timestamp(at / 1000.0) AS at, author AS "by", action, endpoint, count, detail
FROM hookhop_log_actions;
