"""Fetches a server's votes from hookhop (protocol claim). Needs only Python 3.9.

Try it:  VOTE_SECRET=change-me python3 claim.py https://hooks.example.com/portal/claim/NAME
"""

from __future__ import annotations

import json
import os
import sqlite3
import sys
import time
from http.client import HTTPException
from typing import Any
from urllib.parse import urlencode
from urllib.request import Request, urlopen

SECRET: str = os.environ["VOTE_SECRET"]
POLL_SECONDS: float = float(os.environ.get("POLL_SECONDS", "10"))


def reward(username: str) -> bool:
    # Your code goes here. Return False while the player is offline, and the vote comes again.
    print("reward", json.dumps(username, ensure_ascii=False), flush=True)
    return True


def call(url: str, body: dict[str, list[str]] | None = None) -> Any:
    headers = {"Authorization": f"Bearer {SECRET}", "Content-Type": "application/json"}
    data = json.dumps(body).encode() if body else None
    with urlopen(Request(url, data, headers), timeout=20) as reply:
        return json.load(reply)


def is_settled(vote: dict[str, Any], rewarded: sqlite3.Connection) -> bool:
    if vote["event"] == "heart.test":
        return True
    # If an ack is lost, its votes are listed again. This table keeps them from a second reward.
    if rewarded.execute("SELECT 1 FROM votes WHERE heart_id = ?", [vote["heart_id"]]).fetchone():
        return True
    if not reward(vote["username"]):
        return False
    with rewarded:
        rewarded.execute("INSERT INTO votes VALUES (?)", [vote["heart_id"]])
    return True


def poll(address: str, rewarded: sqlite3.Connection) -> None:
    after = ""
    while votes := call(f"{address}/votes?{urlencode({'after': after})}")["votes"]:
        settled = [vote["heart_id"] for vote in votes if is_settled(vote, rewarded)]
        if settled:
            call(f"{address}/ack", {"heart_ids": settled})
        after = votes[-1]["heart_id"]


if __name__ == "__main__":
    database = sqlite3.connect("rewarded.db")
    database.execute("CREATE TABLE IF NOT EXISTS votes (heart_id TEXT PRIMARY KEY)")
    while True:
        try:
            poll(sys.argv[1].rstrip("/"), database)
        except (OSError, HTTPException, json.JSONDecodeError) as error:
            print("cannot fetch votes:", error, file=sys.stderr)
        time.sleep(POLL_SECONDS)
