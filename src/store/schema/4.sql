-- This format also has reasons and diagnoses that an older hookhop cannot read.

-- The referrals whose later steps can never be accepted.
CREATE INDEX deliveries_in_conflict ON deliveries (sequence) WHERE reason = 'first_touch_conflict';

DROP VIEW attempt_log;
CREATE VIEW attempt_log AS
SELECT strftime('%Y-%m-%dT%H:%M:%fZ', a.at / 1000.0, 'unixepoch') AS at,
    d.id AS delivery_id, d.endpoint, d.event, d.event_id, a.attempt, a.status, a.reason,
    a.status_code, a.duration_ms, a.response, a.error,
    ifnull(d.server_id, CASE WHEN d.origin IS NULL THEN json_extract(CAST(d.body AS TEXT), '$.server_id')
        ELSE ifnull(json_extract(d.origin, '$.event.server_id'), json_extract(d.origin, '$.labels.server_id')) END) AS server_id,
    d.protocol, a.seq, a.run, d.username, a.diagnosis
FROM attempts a JOIN deliveries d ON d.seq = a.delivery;

-- A player's hash no longer depends on spaces or the Unicode form, so each offer is made again.
UPDATE offers SET terms = NULL;
