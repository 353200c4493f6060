-- Keeps a standby's indexes right when rows that they cover change. What is dropped is written again.

CREATE TEMP TRIGGER IF NOT EXISTS delivery_is_back AFTER INSERT ON main.deliveries
WHEN new.seq <= (SELECT count FROM totals WHERE name = 'ids') BEGIN
    INSERT INTO ids SELECT id_key(new.id), new.seq
    WHERE NOT EXISTS (SELECT 1 FROM ids WHERE key = id_key(new.id) AND seq = new.seq);
    DELETE FROM summaries WHERE of_table = 'deliveries' AND block = new.seq / :block;
END;

CREATE TEMP TRIGGER IF NOT EXISTS delivery_is_rewritten AFTER UPDATE ON main.deliveries
WHEN (old.body, old.origin, old.username) IS NOT (new.body, new.origin, new.username) BEGIN
    DELETE FROM summaries WHERE (of_table = 'deliveries' AND block = old.seq / :block)
        OR (of_table = 'attempts' AND block IN (SELECT seq / :block FROM attempts WHERE delivery = old.seq));
END;

CREATE TEMP TRIGGER IF NOT EXISTS delivery_is_gone AFTER DELETE ON main.deliveries BEGIN
    DELETE FROM ids WHERE key = id_key(old.id) AND seq = old.seq;
    DELETE FROM summaries WHERE of_table = 'deliveries' AND block = old.seq / :block;
    DELETE FROM summaries WHERE of_table = 'attempts'
        AND block IN (SELECT seq / :block FROM attempts WHERE delivery = old.seq);
END;

CREATE TEMP TRIGGER IF NOT EXISTS attempt_is_added AFTER INSERT ON main.attempts BEGIN
    DELETE FROM summaries WHERE of_table = 'attempts' AND block = new.seq / :block;
END;

CREATE TEMP TRIGGER IF NOT EXISTS attempt_is_gone AFTER DELETE ON main.attempts BEGIN
    DELETE FROM summaries WHERE of_table = 'attempts' AND block = old.seq / :block;
END;

CREATE TEMP TRIGGER IF NOT EXISTS summary_is_gone AFTER DELETE ON main.summaries BEGIN
    DELETE FROM block_terms WHERE of_table = old.of_table AND block = old.block;
END;
