<?php

// Manages hookhop's endpoints as a ranking site would. Needs PHP 8.0. See docs/integrating.md.
// Try it:  HOOKHOP_URL=http://127.0.0.1:9464/ HOOKHOP_TOKEN=... php site.php test srv-1

declare(strict_types=1);

const USAGE = 'usage: site.php save NAME SERVER_ID URL | test NAME | rotate NAME | link NAME | sync FILE.json';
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

/** Also sends last week's votes that had nowhere to go. Returns a new endpoint's secret: show it to the owner now. */
function save(string $name, string $serverId, string $url): ?string
{
    $path = endpointPath($name);
    $settings = ['server_id' => $serverId, 'url' => $url];
    $existing = find($name);
    if ($existing !== null && strcasecmp($existing['server_id'] ?? '', $serverId) === 0) {
        // A PUT would reset each key that it leaves out, such as `verified`.
        return callHookhop('PATCH', "$path?replay_since=7d", $settings)['secret'] ?? null;
    }
    if ($existing !== null) {
        // The name was another server's, whose secret must not stay.
        callHookhop('DELETE', $path);
    }

    return callHookhop('PUT', "$path?replay_since=7d", ['protocol' => 'mmolove-reward'] + $settings)['secret'] ?? null;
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
