CREATE OR REPLACE VIEW attempt_log AS
SELECT a.prefix, to_timestamp(a.at / 1000.0) AS at,
    d.id AS delivery_id, d.endpoint, d.event, d.event_id, a.attempt, a.status, a.reason,
    a.status_code, a.duration_ms, a.response, a.error,
    coalesce(d.server_id, hookhop_server_in(d.origin, d.body)) AS server_id, d.protocol,
    a.seq, a.run, d.username, a.diagnosis
FROM hookhop_log_attempts a JOIN hookhop_log_deliveries d ON (d.prefix, d.seq) = (a.prefix, a.delivery);
