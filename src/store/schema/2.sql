-- Each endpoint's backlog is in the log: its pending rows, but for those that wait for something else.
ALTER TABLE deliveries ADD COLUMN redelivered INTEGER NOT NULL DEFAULT 0;
ALTER TABLE deliveries ADD COLUMN ready_at INTEGER; -- when it joined the backlog
ALTER TABLE deliveries ADD COLUMN silence_mark INTEGER NOT NULL DEFAULT 0; -- silences.total_ms at that time

ALTER TABLE attempts ADD COLUMN diagnosis TEXT;
ALTER TABLE attempts ADD COLUMN url TEXT;

UPDATE deliveries INDEXED BY deliveries_undelivered
SET overdue_at = unusable_since + 7 * 24 * 3600 * 1000, ready_at = updated_at
WHERE status = 'pending' AND status <> 'delivered';
UPDATE deliveries INDEXED BY deliveries_undelivered SET overdue_at = NULL
WHERE status = 'pending' AND status <> 'delivered' AND reason IS NOT 'endpoint_unusable';

DROP INDEX deliveries_parked;
DROP INDEX deliveries_in_sequence;
CREATE INDEX deliveries_backlog ON deliveries (endpoint, silence_mark)
WHERE status = 'pending' AND reason IS NOT 'endpoint_unusable' AND reason IS NOT 'awaiting_earlier_event';
CREATE INDEX deliveries_unusable ON deliveries (endpoint) WHERE reason = 'endpoint_unusable';
CREATE INDEX deliveries_without_copy ON deliveries (confirmed)
WHERE (status = 'pending' OR status = 'failed') AND confirmed = 0;
CREATE INDEX deliveries_in_sequence ON deliveries (sequence, reason, stage)
WHERE sequence IS NOT NULL AND (status = 'pending' OR status = 'sending' OR status = 'failed');
CREATE INDEX deliveries_by_stage ON deliveries (sequence, stage)
WHERE sequence IS NOT NULL AND (status = 'pending' OR status = 'sending' OR status = 'failed');

-- Format 1 left some referral steps to their parked copies when the earlier step had ended.
UPDATE deliveries AS step INDEXED BY deliveries_undelivered SET reason = 'endpoint_busy'
WHERE status = 'pending' AND status <> 'delivered' AND reason = 'awaiting_earlier_event' AND NOT EXISTS (
    SELECT 1 FROM deliveries INDEXED BY deliveries_by_stage WHERE sequence = step.sequence AND stage < step.stage
    AND (status = 'pending' OR status = 'sending' OR status = 'failed')
);

-- For each endpoint that has ever timed out, a clock that runs only while it does.
CREATE TABLE silences (
    endpoint TEXT PRIMARY KEY,
    total_ms INTEGER NOT NULL,
    at_last_reply_ms INTEGER NOT NULL,
    counted_to INTEGER NOT NULL
) WITHOUT ROWID;

-- The endpoints whose backlog has begun and not yet drained, and the latest of those changes.
CREATE TABLE backlogs (endpoint TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE backlog_notices (
    seq INTEGER PRIMARY KEY,
    at INTEGER NOT NULL,
    endpoint TEXT NOT NULL,
    began_as TEXT -- the reason, or NULL when it has drained
);

-- Summaries hold more kinds of terms, each in a row of its own. The daemon writes them all again.
DELETE FROM summaries;
ALTER TABLE summaries DROP COLUMN terms;
CREATE TABLE block_terms (
    of_table TEXT NOT NULL,
    block INTEGER NOT NULL,
    kind INTEGER NOT NULL,
    terms BLOB NOT NULL,
    UNIQUE (of_table, block, kind)
);
CREATE TRIGGER terms_go_with_their_summary AFTER DELETE ON summaries BEGIN
    DELETE FROM block_terms WHERE of_table = old.of_table AND block = old.block;
END;
CREATE INDEX deliveries_by_reason ON deliveries (reason) WHERE reason IS NOT NULL;

ALTER TABLE endpoints ADD COLUMN last_diagnosis TEXT;
ALTER TABLE endpoints ADD COLUMN last_attempt INTEGER; -- attempts.seq

-- A test that failed is not counted as a delivery that was given up.
UPDATE totals SET count = count - (
    SELECT count(*) FROM deliveries INDEXED BY deliveries_undelivered
    WHERE status = totals.name AND status <> 'delivered' AND one_shot
) WHERE name IN ('exhausted', 'skipped');

-- The endpoints whose last attempt failed, and whether the site has been told.
CREATE TABLE outages (
    endpoint TEXT PRIMARY KEY,
    since INTEGER NOT NULL,
    failures INTEGER NOT NULL,
    is_announced INTEGER NOT NULL
) WITHOUT ROWID;
