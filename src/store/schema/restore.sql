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
-- The backup still has an erased player, so her delivery only counts as cancelled.
SET status = e.status, reason = replace(e.reason, 'erased', 'cancelled'), run = e.run, attempts = e.attempts, updated_at = e.ended_at,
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

DELETE FROM results_before_restore WHERE id IN (SELECT id FROM deliveries);
