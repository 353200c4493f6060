<?php

// Receives votes from hookhop (protocol mmolove-reward). Needs PHP 8.0.
// Try it:  VOTE_SECRET=change-me php -S 127.0.0.1:8787 receiver.php

declare(strict_types=1);

const TOLERANCE_SECONDS = 300;

function isAuthentic(string $header, string $body, string $secret): bool
{
    $parts = [];
    foreach (explode(',', $header) as $part) {
        [$name, $value] = array_pad(explode('=', trim($part), 2), 2, '');
        $parts[$name] = $value;
    }
    $time = $parts['t'] ?? '';
    // Sign the bytes as they came. JSON that was decoded and encoded again will not match.
    $expected = hash_hmac('sha256', $time . '.' . $body, $secret);

    return hash_equals($expected, $parts['v1'] ?? '') && abs(time() - (int) $time) <= TOLERANCE_SECONDS;
}

function reward(string $username, string $heartId, int $coins): void
{
    // Your code goes here. A vote can arrive twice: store $heartId under a unique key, in the
    // same transaction as the reward, and do nothing if it is there already.
    error_log('reward ' . json_encode([$username, $heartId, $coins], JSON_UNESCAPED_UNICODE));
}

$secret = (string) getenv('VOTE_SECRET');
$body = (string) file_get_contents('php://input');

if ($secret === '' || !isAuthentic($_SERVER['HTTP_X_MMOLOVE_SIGNATURE'] ?? '', $body, $secret)) {
    http_response_code(401);
    exit('bad signature');
}

$vote = json_decode($body, true, flags: JSON_THROW_ON_ERROR);
if ($vote['event'] === 'heart.counted') {
    // Each bonus field may be absent.
    $coins = ($vote['streak_milestone'] ?? false) ? 500 : 100;
    reward($vote['username'], $vote['heart_id'], $coins);
}
http_response_code(204);
