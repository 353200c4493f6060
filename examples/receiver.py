"""Receives votes from hookhop (protocol mmolove-reward). Needs only Python 3.9.

Try it:  VOTE_SECRET=change-me python3 receiver.py 8787
"""

import hashlib
import hmac
import json
import os
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET: bytes = os.environ["VOTE_SECRET"].encode()
TOLERANCE_SECONDS: int = 300
MAX_BODY_BYTES: int = 65536


def is_authentic(header: str, body: bytes) -> bool:
    parts = dict(part.strip().partition("=")[::2] for part in header.split(","))
    sent_at = parts.get("t", "")
    # Sign the bytes as they came. JSON that was decoded and encoded again will not match.
    expected = hmac.new(SECRET, sent_at.encode() + b"." + body, hashlib.sha256).hexdigest()
    if not hmac.compare_digest(expected.encode(), parts.get("v1", "").encode()):
        return False
    return abs(time.time() - int(sent_at)) <= TOLERANCE_SECONDS


def reward(username: str, heart_id: str, coins: int) -> None:
    # Your code goes here. A vote can arrive twice: store heart_id under a unique key, in the
    # same transaction as the reward, and do nothing if it is there already.
    sys.stderr.write(f"reward {json.dumps([username, heart_id, coins], ensure_ascii=False)}\n")


class Handler(BaseHTTPRequestHandler):
    timeout = 10

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        body = self.rfile.read(min(int(length), MAX_BODY_BYTES) if length.isdecimal() else 0)
        if not is_authentic(self.headers.get("X-MMOLove-Signature", ""), body):
            self.send_error(401, "bad signature")
            return
        vote = json.loads(body)
        if vote["event"] == "heart.counted":
            # Each bonus field may be absent.
            coins = 500 if vote.get("streak_milestone") else 100
            reward(vote["username"], vote["heart_id"], coins)
        self.send_response(204)
        self.end_headers()


if __name__ == "__main__":
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 8787
    ThreadingHTTPServer(("127.0.0.1", port), Handler).serve_forever()
