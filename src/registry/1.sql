-- Times are Unix milliseconds.

CREATE TABLE endpoints (
    name TEXT PRIMARY KEY,
    created_at INTEGER NOT NULL,
    settings BLOB NOT NULL -- JSON with the config's keys; encrypted if `key_check` has a row
) WITHOUT ROWID;

-- A known text, encrypted, by which a wrong key is recognised.
CREATE TABLE key_check (sealed BLOB NOT NULL);

-- What changed and when. It holds the names of keys, and never their values.
CREATE TABLE changes (
    revision INTEGER PRIMARY KEY AUTOINCREMENT,
    at INTEGER NOT NULL,
    name TEXT NOT NULL,
    action TEXT NOT NULL,
    keys TEXT NOT NULL,
    author TEXT NOT NULL,
    needs_event INTEGER NOT NULL -- an owner's edit that the site has not been told of
);
CREATE INDEX changes_by_name ON changes (name);
CREATE INDEX changes_without_event ON changes (revision) WHERE needs_event;

CREATE TABLE links (
    token_hash BLOB PRIMARY KEY,
    name TEXT NOT NULL,
    identity TEXT NOT NULL, -- tells the endpoint from a later one of the same name
    rights TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX links_by_name ON links (name, expires_at);
CREATE INDEX links_by_expiry ON links (expires_at);
