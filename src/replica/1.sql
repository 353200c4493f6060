-- Added to a file when it joins a cluster, and removed when it leaves.

CREATE TABLE cluster_state (
    version INTEGER NOT NULL,
    history TEXT NOT NULL, -- a random id, which all copies of one cluster share
    position INTEGER NOT NULL, -- a leader's changes go on past it, in `changed_rows`
    changes_kept_after INTEGER NOT NULL,
    is_whole INTEGER NOT NULL -- 0 while it has only some of the changes after `position`
);
INSERT INTO cluster_state VALUES (1, '', 0, 0, 1);

CREATE TABLE changed_rows (position INTEGER PRIMARY KEY, of_table TEXT NOT NULL, key1, key2);
CREATE TRIGGER cluster_forgets_old_changes AFTER INSERT ON changed_rows WHEN new.position % 1024 = 0 BEGIN
    DELETE FROM changed_rows WHERE position <= new.position - :changes_kept;
END;

-- Where each leader's changes begin. Two copies are equal up to the end of the last epoch that they share.
CREATE TABLE epochs (first_position INTEGER PRIMARY KEY, id TEXT NOT NULL);
