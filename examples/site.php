<?php

// A ranking site's side of hookhop, as docs/going-live.md describes it. Needs PHP 8.0.
// It reads SITE_DB (a PDO DSN), HOOKHOP_URL and HOOKHOP_TOKEN. Each endpoint has its server's id as its name.

declare(strict_types=1);

const USAGE = 'usage: site.php save ID | test ID | rotate ID | link ID | start ID | chips ID'
    . ' | sync | publish | feed | feed-from-log | take-back';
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

function find(string $id): ?array
{
    try {
        return callHookhop('GET', endpointPath($id));
    } catch (RuntimeException $refusal) {
        return $refusal->getCode() === 404 ? null : throw $refusal;
    }
}

/** The one place that turns a row into an endpoint, for Save and for the sync. */
function settingsOf(array $server): array
{
    $id = (string) $server['id'];
    $own = [
        'protocol' => 'mmolove-reward',
        'server_id' => $id,
        'url' => $server['callback_url'],
        'secret' => $server['callback_secret'],
    ];
    // With no URL here, its owner may have set it up in the portal.
    $settings = ($server['callback_url'] ? null : find($id)) ?? $own;

    return ['verified' => (bool) $server['is_verified']] + $settings;
}

/** Call it when a server's row has changed. It also sends last week's votes that had nowhere to go. */
function save(string $id): ?string
{
    $server = query('SELECT * FROM servers WHERE id = ?', [$id])->fetch()
        ?: throw new RuntimeException("there is no server $id");
    $saved = callHookhop('PUT', endpointPath($id) . '?replay_since=7d', settingsOf($server));
    keepSecret($id, $saved['secret'] ?? null);

    return $saved['warning'];
}

/** hookhop shows a secret that it has made only once. */
function keepSecret(string $id, ?string $secret): void
{
    query('UPDATE servers SET callback_secret = coalesce(?, callback_secret) WHERE id = ?', [$secret, $id]);
}

/** Makes the table's servers the whole set. A bad row leaves its endpoint as it was. */
function sync(): string
{
    // An object, so that ids such as 0 and 1 do not turn the set into a list.
    $endpoints = new stdClass();
    foreach (query('SELECT * FROM servers')->fetchAll() as $server) {
        $endpoints->{$server['id']} = settingsOf($server);
    }
    $done = callHookhop('PUT', '/api/endpoints?skip_invalid=true&cancel=true', ['endpoints' => $endpoints]);
    foreach ($done['secrets'] as $id => $secret) {
        keepSecret((string) $id, $secret);
    }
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

function rotate(string $id): string
{
    $secret = callHookhop('POST', endpointPath($id) . '/rotate')['secret'];
    keepSecret($id, $secret);

    return $secret;
}

/** Check first that the visitor owns this server: the link is all that the portal asks for. */
function portalLink(string $id, array $rights = ['test', 'replay']): string
{
    return callHookhop('POST', endpointPath($id) . '/links', ['expires_in' => '1h', 'allow' => $rights])['url'];
}

/** For a listing that has no URL. Returns a link with which its owner sets the server up in the portal. */
function start(string $id): string
{
    save($id);
    // Last week's votes had no endpoint. From now on they are owed to this one.
    $kept = ['server_id' => $id, 'reason' => 'no_endpoint', 'since' => '7d'];
    do {
        $kept['cursor'] = callHookhop('POST', '/api/replay?' . http_build_query($kept))['next'];
    } while ($kept['cursor'] !== null);

    return portalLink($id, ['test', 'replay', 'setup']);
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
        iterator_count(runHookhop(['publish', '--queue', $queue], json_encode($messages, JSON_THROW_ON_ERROR)));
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
    if ($line['event'] === 'heart.counted' && $isOfReward && $line['reason'] !== 'rerouted') {
        query(
            "UPDATE votes SET status = ?, reason = ?, diagnosis = ?, status_code = ?, tries = coalesce(?, tries)
             WHERE id = ? AND sender = 'hookhop'",
            array_map(
                fn (string $field): mixed => $line[$field],
                ['status', 'reason', 'diagnosis', 'status_code', 'attempt', 'event_id'],
            ),
        );
    }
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

/** The same lines, also while the daemon is stopped. */
function linesOfLog(): Generator
{
    foreach (runHookhop(['log', '--json', '--after', lastSeq()]) as $line) {
        yield json_decode($line, true, flags: JSON_THROW_ON_ERROR);
    }
}

function feedFromLog(): void
{
    database()->beginTransaction();
    foreach (linesOfLog() as $line) {
        storeLine($line);
    }
    database()->commit();
}

/** Gives the old sender each vote that has just been cancelled, or that hookhop has never read. */
function takeBack(): string
{
    $status = json_decode(implode(iterator_to_array(runHookhop(['status', '--json']))), true);
    if ($status['running'] || $status['oldest_unfinished_at'] !== null) {
        throw new RuntimeException('stop hookhop and cancel what waits first');
    }
    database()->beginTransaction();
    foreach (linesOfLog() as $line) {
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
        ['start', 1] => start(...$arguments),
        ['chips', 1] => chips(...$arguments),
        ['sync', 0] => sync(),
        ['publish', 0] => publish(),
        ['feed', 0] => feed(),
        ['feed-from-log', 0] => feedFromLog(),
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
