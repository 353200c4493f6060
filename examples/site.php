<?php

// Manages hookhop's endpoints as a ranking site would. Needs PHP 8.0. See docs/integrating.md.
// Try it:  HOOKHOP_URL=http://127.0.0.1:9464/ HOOKHOP_TOKEN=... php site.php test srv-1

declare(strict_types=1);

const USAGE = 'usage: site.php start NAME SERVER_ID | save NAME SERVER_ID URL | test NAME | rotate NAME'
    . ' | link NAME | sync FILE.json';
// A test can take a minute, and the body of a sync may take two.
const TIMEOUT_SECONDS = 180;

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

function endpointPath(string $name): string
{
    return '/api/endpoints/' . rawurlencode($name);
}

/** Null if this server has none. The name may have been another server's, whose secret must not stay. */
function findForServer(string $name, string $serverId): ?array
{
    $existing = find($name);
    if ($existing === null || strcasecmp($existing['server_id'] ?? '', $serverId) === 0) {
        return $existing;
    }
    callHookhop('DELETE', endpointPath($name));

    return null;
}

/**
 * For a listing that has no URL yet. Call it when the listing is made, so that each vote is kept for
 * it, and again at each visit of its owner. Returns a link with which the owner sets the server up.
 */
function start(string $name, string $serverId): string
{
    $path = endpointPath($name);
    if (findForServer($name, $serverId) === null) {
        callHookhop('PUT', $path, ['protocol' => 'mmolove-reward', 'server_id' => $serverId, 'catch_up' => '7d']);
        // Last week's votes had no endpoint. From now on they are owed to this one.
        $kept = ['server_id' => $serverId, 'reason' => 'no_endpoint', 'since' => '7d'];
        do {
            $kept['cursor'] = callHookhop('POST', '/api/replay?' . http_build_query($kept))['next'];
        } while ($kept['cursor'] !== null);
    }

    return callHookhop('POST', "$path/links", ['expires_in' => '1h', 'allow' => ['test', 'replay', 'setup']])['url'];
}

/** Also sends last week's votes that had nowhere to go. Returns a new secret, if any: show it to the owner now. */
function save(string $name, string $serverId, string $url): ?string
{
    $path = endpointPath($name) . '?replay_since=7d';
    $settings = ['server_id' => $serverId, 'url' => $url];
    $existing = findForServer($name, $serverId);
    if ($existing === null) {
        return callHookhop('PUT', $path, ['protocol' => 'mmolove-reward'] + $settings)['secret'] ?? null;
    }
    // A PUT would reset each key that it leaves out, such as `verified`.
    $secret = callHookhop('PATCH', $path, $settings)['secret'] ?? null;

    // A listing that was imported with no URL has a secret that its owner may never have seen.
    return $existing['url'] === null && $existing['secret'] !== null ? rotate($name) : $secret;
}

function find(string $name): ?array
{
    try {
        return callHookhop('GET', endpointPath($name));
    } catch (RuntimeException $refusal) {
        return $refusal->getCode() === 404 ? null : throw $refusal;
    }
}

/** A test that fails is no refusal: the reply says what the owner must fix. */
function sendTest(string $name): string
{
    $delivery = callHookhop('POST', endpointPath($name) . '/test');

    return trim($delivery['status'] . "\n" . ($delivery['diagnosis']['message'] ?? ''));
}

/** Offer this beside Save: it is how an owner who has lost the secret, or never saw it, gets one. */
function rotate(string $name): string
{
    return callHookhop('POST', endpointPath($name) . '/rotate')['secret'];
}

/** Check first that the visitor owns this server: the link is all that the portal asks for. */
function portalLink(string $name): string
{
    return callHookhop('POST', endpointPath($name) . '/links')['url'];
}

/** Makes the file's endpoints the whole set, so any other that the API made is removed. */
function sync(string $file): string
{
    $text = @file_get_contents($file);
    if ($text === false) {
        throw new RuntimeException("cannot read $file");
    }
    // Decoded as objects, so that names such as 0 and 1 do not turn the set into a list.
    $endpoints = json_decode($text, flags: JSON_THROW_ON_ERROR);
    $done = callHookhop('PUT', '/api/endpoints', ['endpoints' => $endpoints]);
    // $done['secrets'] has the secrets that were generated, by name. They are never shown again.

    return sprintf(
        '%d created, %d updated, %d removed, %d unchanged',
        count($done['created']),
        count($done['updated']),
        count($done['removed']),
        $done['unchanged'],
    );
}

try {
    $arguments = array_slice($argv, 2);
    $output = match ([$argv[1] ?? '', count($arguments)]) {
        ['start', 2] => start(...$arguments),
        ['save', 3] => save(...$arguments),
        ['test', 1] => sendTest(...$arguments),
        ['rotate', 1] => rotate(...$arguments),
        ['link', 1] => portalLink(...$arguments),
        ['sync', 1] => sync(...$arguments),
        default => throw new RuntimeException(USAGE),
    };
} catch (RuntimeException | JsonException $error) {
    fwrite(STDERR, "error: {$error->getMessage()}\n");
    exit(1);
}
if ($output !== null) {
    echo $output, "\n";
}
