-- A table that is published for logical replication takes an UPDATE or a DELETE only if it has a key, and
-- from PostgreSQL 18 on that key may have no generated column. Every transaction reads hookhop_schema
-- first, so it is also locked first.
ALTER TABLE hookhop_schema REPLICA IDENTITY FULL;

ALTER TABLE hookhop_log_pauses_of_former_servers ALTER server_hash DROP EXPRESSION;
CREATE FUNCTION hookhop_hash_for_server() RETURNS trigger LANGUAGE plpgsql
AS 'BEGIN NEW.server_hash = hashtextextended(NEW.for_server, 0); RETURN NEW; END';
CREATE TRIGGER server_hash BEFORE INSERT ON hookhop_log_pauses_of_former_servers
FOR EACH ROW EXECUTE FUNCTION hookhop_hash_for_server();

ALTER TABLE hookhop_log_names_of_servers ALTER server_hash DROP EXPRESSION;
CREATE FUNCTION hookhop_hash_server_id() RETURNS trigger LANGUAGE plpgsql
AS 'BEGIN NEW.server_hash = hashtextextended(NEW.server_id, 0); RETURN NEW; END';
CREATE TRIGGER server_hash BEFORE INSERT ON hookhop_log_names_of_servers
FOR EACH ROW EXECUTE FUNCTION hookhop_hash_server_id();

CREATE OR REPLACE VIEW attempt_log AS
SELECT a.prefix, to_timestamp(a.at / 1000.0) AS at,
    d.id AS delivery_id, d.endpoint, d.event, d.event_id, a.attempt, a.status, a.reason,
    a.status_code, a.duration_ms, a.response, a.error,
    coalesce(d.server_id, hookhop_server_in(d.origin, d.body)) AS server_id, d.protocol,
    a.seq, a.run, d.username, a.diagnosis
FROM hookhop_log_attempts a JOIN hookhop_log_deliveries d ON (d.prefix, d.seq) = (a.prefix, a.delivery);
