<?php

// A hobbyist's vote script. nginx says which server it is, and what is wrong with it just now.

$server = $_SERVER['GAME_SERVER'];
$trouble = $_SERVER['TROUBLE'];
$secret = $trouble === 'key' ? 'another' : 'correct-horse';
$body = file_get_contents('php://input');
$vote = json_decode($body, true) ?? $_GET;
$player = $vote['username'];

if (isset($_GET['key'])) {
    if ($_GET['key'] !== $secret) {
        die('Invalid key');
    }
} else {
    $header = [];
    parse_str(strtr($_SERVER['HTTP_X_MMOLOVE_SIGNATURE'] ?? '', ',', '&'), $header);
    $signed = $header ? "{$header['t']}.$body" : "$player|{$_GET['ts']}";
    if (!hash_equals(hash_hmac('sha256', $signed, $secret), $header['v1'] ?? $_GET['sig'])) {
        http_response_code(401);
        exit;
    }
}
if ($trouble === 'crash') {
    $database->password('hunter2');
}

$database = new PDO('sqlite:' . __DIR__ . '/rewards.db');
$database->exec('PRAGMA synchronous = OFF');
$database->prepare('INSERT OR IGNORE INTO rewards VALUES (?, ?, ?)')
    ->execute([$server, $player, $vote['heart_id'] ?? null]);

// Only now and then, or the server would soon get no votes.
if (crc32($player) % 8 === 0) {
    match ($trouble) {
        'gateway' => usleep(600_000),
        'late' => usleep(2_500_000),
        'reset' => header('X-Accel-Redirect: /reset'),
        default => null,
    };
}
usleep(20_000);
echo 'OK';
