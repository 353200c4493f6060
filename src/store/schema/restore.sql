-- Ends the deliveries of a backup that the replaced log has ended since.

CREATE TEMP TABLE ended AS
SELECT d.seq, d.status AS status_before, r.*
FROM deliveries d CROSS JOIN results_before_restore r USING (id)
WHERE d.status <> 'delivered' AND r.run >= d.run AND (r.status <> d.status OR r.run > d.run);

UPDATE totals SET count = count - (SELECT count(*) FROM ended WHERE status_before = name)
WHERE name IN ('pending', 'failed', 'exhausted', 'skipped');
INSERT INTO totals (name, count) SELECT status, count(*) FROM ended WHERE true GROUP BY status
ON CONFLICT DO UPDATE SET count = count + excluded.count;

UPDATE deliveries
SET status = e.status, reason = e.reason, run = e.run, attempts = e.attempts, updated_at = e.ended_at,
    status_code = NULL, not_before = NULL, overdue_at = NULL
FROM ended e WHERE e.seq = deliveries.seq;

INSERT INTO attempts (seq, delivery, at, run, status, reason, error)
SELECT row_number() OVER (ORDER BY ended_at) + max(
        ifnull((SELECT max(seq) FROM attempts), 0),
        ifnull((SELECT count FROM totals WHERE name = 'attempts'), 0)),
    seq, ended_at, run, status, reason, :words
FROM ended;

-- A referral step may have waited for one of those. If it must still wait, it is set aside again.
UPDATE deliveries SET reason = 'endpoint_busy' WHERE reason = 'awaiting_earlier_event';

-- Erases again whom the replaced log has erased since, as `Delivery::erased` does. The event's id goes too.
CREATE TEMP TABLE erased_since AS
SELECT d.seq, ifnull(d.server_id, iif(d.origin IS NULL, CAST(d.body AS TEXT) ->> 'server_id', NULL)) AS server_id
FROM deliveries d CROSS JOIN results_before_restore r USING (id)
WHERE r.erased AND NOT d.erased;

UPDATE deliveries
SET erased = 1, username = NULL, event_id = NULL, sequence = NULL, stage = NULL, player_hash = NULL,
    offered_at = NULL, body = x'', server_id = e.server_id,
    origin = json_object('queue', '', 'at', 0, 'labels', json_object('event', event, 'server_id', e.server_id))
FROM erased_since e WHERE e.seq = deliveries.seq;
UPDATE attempts SET response = NULL, error = NULL, location = NULL, url = NULL
WHERE delivery IN (SELECT seq FROM erased_since);
DELETE FROM summaries WHERE EXISTS (SELECT 1 FROM erased_since);
INSERT INTO totals (name, count) SELECT 'erasures', count(*) FROM erased_since WHERE true HAVING count(*) > 0
ON CONFLICT DO UPDATE SET count = count + excluded.count;

DELETE FROM results_before_restore WHERE id IN (SELECT id FROM deliveries);
