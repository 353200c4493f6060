<?php

// A ranking site's side of hookhop, as docs/going-live.md describes it. Needs PHP 8.0.
// It reads SITE_DB (a PDO DSN), HOOKHOP_URL and HOOKHOP_TOKEN. Each endpoint has its server's id as its name.

declare(strict_types=1);

const USAGE = 'usage: site.php save ID | test ID | rotate ID | link ID | chips ID | sync | publish | feed | take-back';
const QUEUES = ['old' => 'votes', 'hookhop' => 'votes-hookhop'];
// A test can take a minute, and the body of a sync may take two.
const TIMEOUT_SECONDS = 180;

function database(): PDO
{
    static $database = null;

    return $database ??= new PDO(getenv('SITE_DB') ?: 'sqlite:site.db');
}

function query(string $sql, array $values = []): PDOStatement
{
    $statement = database()->prepare($sql);
    $statement->setFetchMode(PDO::FETCH_ASSOC);
    $statement->execute($values);

    return $statement;
}

/** Returns the decoded reply. A refusal is thrown, with the API's own words. */
function callHookhop(string $method, string $path, array $body = []): array
{
    $url = rtrim(getenv('HOOKHOP_URL') ?: 'http://127.0.0.1:9464', '/') . $path;
    $context = stream_context_create(['http' => [
        'method' => $method,
        'header' => ['Authorization: Bearer ' . getenv('HOOKHOP_TOKEN'), 'Content-Type: application/json'],
        'content' => $body === [] ? '' : json_encode($body, JSON_THROW_ON_ERROR),
        'timeout' => TIMEOUT_SECONDS,
        'follow_location' => 0,
        // Without this, PHP drops the body of a refusal, which says what is wrong.
        'ignore_errors' => true,
    ]]);
    $stream = @fopen($url, 'r', false, $context);
    if ($stream === false) {
        throw new RuntimeException(error_get_last()['message'] ?? "cannot reach $url");
    }
    $status = (int) explode(' ', stream_get_meta_data($stream)['wrapper_data'][0])[1];
    $reply = $status === 204 ? [] : json_decode((string) stream_get_contents($stream), true);
    fclose($stream);
    if ($status >= 300 || !is_array($reply)) {
        $error = $reply['error'] ?? "unexpected reply with the status $status";
        throw new RuntimeException(isset($reply['hint']) ? "$error\nhint: {$reply['hint']}" : $error, $status);
    }

    return $reply;
}

/** Runs a `hookhop` command, and gives the lines that it prints. */
function runHookhop(array $arguments, string $input = ''): Generator
{
    $process = proc_open(['hookhop', ...$arguments], [['pipe', 'r'], ['pipe', 'w']], $pipes);
    fwrite($pipes[0], $input);
    fclose($pipes[0]);
    while (($line = fgets($pipes[1])) !== false) {
        yield $line;
    }
    if (proc_close($process) !== 0) {
        throw new RuntimeException("hookhop $arguments[0] has failed");
    }
}

function endpointPath(string $id): string
{
    return '/api/endpoints/' . rawurlencode($id);
}

/** The one place that turns a row into an endpoint, for Save and for the sync. */
function settingsOf(array $server): array
{
    return [
        'protocol' => 'mmolove-reward',
        'server_id' => (string) $server['id'],
        // Until its owner has a secret, its votes are kept.
        'url' => $server['callback_secret'] ? $server['callback_url'] : null,
        'secret' => $server['callback_secret'],
        'verified' => (bool) $server['is_verified'],
    ];
}

/** Call it when a server's row has changed. It also sends last week's votes that had nowhere to go. */
function save(string $id): ?string
{
    $server = query('SELECT * FROM servers WHERE id = ?', [$id])->fetch()
        ?: throw new RuntimeException("there is no server $id");

    return callHookhop('PUT', endpointPath($id) . '?replay_since=7d', settingsOf($server))['warning'];
}

/** Makes the table's servers the whole set. A bad row leaves its endpoint as it was. */
function sync(): string
{
    // An object, so that ids such as 0 and 1 do not turn the set into a list.
    $endpoints = new stdClass();
    foreach (query('SELECT * FROM servers')->fetchAll() as $server) {
        // A row that is not UTF-8 cannot be sent. With null in its place, it counts as a bad one.
        $settings = settingsOf($server);
        $endpoints->{$server['id']} = json_encode($settings) === false ? null : $settings;
    }
    $done = callHookhop('PUT', '/api/endpoints?skip_invalid=true&cancel=true', ['endpoints' => $endpoints]);
    // Their Save was lost, so they may have kept votes.
    array_map('save', [...$done['created'], ...$done['updated']]);
    $counts = array_map('count', [$done['created'], $done['updated'], $done['removed'], $done['invalid']]);

    return implode("\n", [
        ...array_column($done['invalid'], 'error'),
        ...($done['warnings'] ?? []),
        vsprintf('%d created, %d updated, %d removed, %d invalid', $counts),
    ]);
}

/** A test that fails is no refusal: the reply says what the owner must fix. */
function sendTest(string $id): string
{
    $delivery = callHookhop('POST', endpointPath($id) . '/test');

    return trim(chipOf($delivery) . "\n" . ($delivery['diagnosis']['message'] ?? ''));
}

/** Returns the new secret, to be shown to the owner. */
function rotate(string $id): string
{
    $secret = callHookhop('POST', endpointPath($id) . '/rotate')['secret'];
    query('UPDATE servers SET callback_secret = ? WHERE id = ?', [$secret, $id]);
    save($id);

    return $secret;
}

/** Check first that the visitor owns this server: the link is all that the portal asks for. */
function portalLink(string $id): string
{
    return callHookhop('POST', endpointPath($id) . '/links', ['expires_in' => '1h'])['url'];
}

/** Stands for your own publishing, with `hookhop publish` in place of an AMQP library. */
function publish(): void
{
    // A vote's sender is chosen once, so that a publish which is repeated goes to the same queue.
    query('UPDATE votes SET sender = (SELECT sender FROM servers WHERE id = server_id) WHERE sender IS NULL');
    foreach (QUEUES as $sender => $queue) {
        $votes = query('SELECT * FROM votes WHERE sender = ? AND is_published = 0', [$sender])->fetchAll();
        if ($votes === []) {
            continue;
        }
        $messages = array_map(fn (array $vote): array => [
            'event' => 'heart.counted',
            'heart_id' => $vote['id'],
            'server_id' => $vote['server_id'],
            'username' => $vote['username'],
            'timestamp' => $vote['voted_at'],
        ], $votes);
        $json = json_encode($messages, JSON_THROW_ON_ERROR | JSON_INVALID_UTF8_SUBSTITUTE);
        iterator_count(runHookhop(['publish', '--queue', $queue], $json));
        database()->beginTransaction();
        foreach ($votes as $vote) {
            query('UPDATE votes SET is_published = 1 WHERE id = ?', [$vote['id']]);
        }
        database()->commit();
    }
}

function lastSeq(): string
{
    return (string) query('SELECT seq FROM hookhop_feed')->fetchColumn();
}

/** To be called in a transaction, so that the results and the place in the feed are saved together. */
function storeLine(array $line): void
{
    query('UPDATE hookhop_feed SET seq = ?', [$line['seq']]);
    // The same vote may also go to a chat. And a vote that is `rerouted` goes on under other lines.
    $isOfReward = $line['endpoint'] === null || $line['endpoint'] === $line['server_id'];
    if ($line['event'] !== 'heart.counted' || !$isOfReward || $line['reason'] === 'rerouted') {
        return;
    }
    // A vote that was published twice can have been kept once, and sent once. Then what was sent counts.
    $unlessRouted = $line['endpoint'] === null ? "AND (status IS NULL OR reason IN ('no_endpoint', 'malformed'))" : '';
    $fields = ['status', 'reason', 'diagnosis', 'status_code', 'attempt', 'event_id'];
    query(
        "UPDATE votes SET status = ?, reason = ?, diagnosis = ?, status_code = ?, tries = coalesce(?, tries)
         WHERE id = ? AND sender = 'hookhop' $unlessRouted",
        array_map(fn (string $field): mixed => $line[$field], $fields),
    );
}

function feed(): void
{
    do {
        $page = callHookhop('GET', '/api/attempts?limit=1000&after=' . lastSeq());
        database()->beginTransaction();
        array_map('storeLine', $page['attempts']);
        database()->commit();
    } while ($page['next'] !== null);
}

/** Gives the old sender each vote that has been cancelled since the last feed, or that hookhop has never read. */
function takeBack(): string
{
    $status = json_decode(implode(iterator_to_array(runHookhop(['status', '--json']))), true);
    $unread = array_column($status['queues'], 'messages', 'name')[QUEUES['hookhop']];
    $owed = array_sum(array_column($status['endpoints'], 'owed'));
    if ($status['running'] || $status['oldest_unfinished_at'] !== null || $owed > 0 || $unread !== 0) {
        throw new RuntimeException('hookhop could still send votes; stop it, cancel them, and purge its queue');
    }
    database()->beginTransaction();
    foreach (runHookhop(['log', '--json', '--after', lastSeq()]) as $text) {
        $line = json_decode($text, true, flags: JSON_THROW_ON_ERROR);
        storeLine($line['reason'] === 'cancelled' ? ['status' => null, 'reason' => null] + $line : $line);
    }
    $taken = query("UPDATE votes SET sender = 'old', is_published = 0 WHERE sender = 'hookhop' AND status IS NULL");
    database()->commit();

    return "took back {$taken->rowCount()} votes";
}

function chipOf(array $result): string
{
    return match (true) {
        in_array($result['reason'], ['unconfirmed', 'in_doubt'], true) => 'unsure',
        $result['status'] === 'delivered' => 'ok',
        in_array($result['status'], [null, 'pending', 'sending'], true) => 'retry',
        default => 'fail',
    };
}

/** The last votes, for the owner's dashboard. In a page, escape each value. */
function chips(string $id): string
{
    $sql = "SELECT * FROM votes WHERE server_id = ? AND sender = 'hookhop' ORDER BY voted_at DESC LIMIT 20";
    $asLine = fn (array $vote): string => json_encode(
        ['chip' => chipOf($vote)] + array_intersect_key($vote, array_flip(['username', 'status_code', 'tries'])),
        JSON_THROW_ON_ERROR,
    );

    return implode("\n", array_map($asLine, query($sql, [$id])->fetchAll()));
}

try {
    $arguments = array_slice($argv, 2);
    $output = match ([$argv[1] ?? '', count($arguments)]) {
        ['save', 1] => save(...$arguments),
        ['test', 1] => sendTest(...$arguments),
        ['rotate', 1] => rotate(...$arguments),
        ['link', 1] => portalLink(...$arguments),
        ['chips', 1] => chips(...$arguments),
        ['sync', 0] => sync(),
        ['publish', 0] => publish(),
        ['feed', 0] => feed(),
        ['take-back', 0] => takeBack(),
        default => throw new RuntimeException(USAGE),
    };
} catch (RuntimeException | JsonException $error) {
    fwrite(STDERR, "error: {$error->getMessage()}\n");
    exit(1);
}
if ($output !== null) {
    echo $output, "\n";
}
