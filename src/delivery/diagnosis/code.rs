//! The diagnoses. A code is released and stored, so it never changes. Its words may.

macro_rules! codes {
    ($($name:ident: $title:literal, $remedy:literal;)*) => {
        crate::named::named_enum! { pub enum Code { $($name),* } }

        impl Code {
            /// A few words, for a list.
            pub fn title(self) -> &'static str {
                match self { $(Self::$name => $title),* }
            }

            /// What is wrong and what to do, for a server's owner. It names nothing of ours.
            pub fn remedy(self) -> &'static str {
                match self { $(Self::$name => $remedy),* }
            }
        }
    };
}

codes! {
    // The request was not made.
    Paused: "paused",
        "Deliveries to this server are paused. They are kept, and go out when it is resumed.";
    Backlog: "waiting for its turn",
        "The server is slow, rate-limited or silent, so deliveries wait in line. Each goes out when its turn comes.";
    AwaitingEarlierEvent: "waiting for an earlier step",
        "An earlier step of this referral has not arrived yet. This one follows it.";
    EndpointRemoved: "removed, with deliveries waiting",
        "The endpoint was removed. Its deliveries wait for 7 days in case it is made again, unless the site cancels them.";
    Owed: "works, and is owed deliveries",
        "The server answers, but some earlier deliveries have not arrived. Have the owed ones sent again.";
    Cancelled: "cancelled",
        "The site has cancelled this delivery. Only the site can send it again.";
    Erased: "erased",
        "The player's data was erased before this delivery ended, so it cannot be sent.";
    AwaitingClaim: "waiting to be claimed",
        "The vote waits until the server asks for it. Most plugins do that when the player joins, or types a command.";
    Unclaimed: "not claimed in time",
        "The server did not ask for this vote in time. Check that the player voted under the name that the server asks for. A replay offers it again.";
    NoEndpoint: "no endpoint",
        "This server had no callback when the event came. Set one up, and have the event sent again.";
    NotConfigured: "no usable URL or secret",
        "The callback has no usable URL or secret. Set both, and have the missed events sent again.";
    NotVerified: "not verified",
        "The site has not verified this server yet, so nothing is sent to it. Ask the site to verify it.";
    Expired: "waited too long",
        "The server could not be used or gave no reply for so long that this was given up. Have it sent again when the server works.";
    NoUsername: "no player name",
        "The vote names no player, so there is nobody to reward. Sending it again cannot help.";
    Malformed: "unreadable message",
        "The site published a message that could not be read. Only the site can fix that.";
    TooLarge: "event too large",
        "The event is larger than the site allows. Only the site can fix that.";
    Interrupted: "interrupted",
        "The request was interrupted. It is sent again and uses no attempt. If your server gets a vote id, it may get this one twice.";
    OwnFault: "a fault on the sender's side",
        "The request could not be made because of a fault on the sender's side. It uses no attempt, and there is nothing to fix on the server.";

    // No connection.
    UnsafeAddress: "address is not public",
        "The address is not public. Use an address that the internet can reach, and not localhost or one on your own network.";
    DnsNotFound: "name does not resolve",
        "The host name does not resolve. Check the URL's spelling and the name's DNS records.";
    DnsTimeout: "DNS does not answer",
        "The host name does not resolve, because its DNS servers do not answer. Check them with the domain's registrar or DNS host.";
    ConnectionRefused: "connection refused",
        "Nothing listens on that port. Check the URL's port, and that the server is running.";
    Unreachable: "no route to the host",
        "There is no route to the host. Check its address, and any firewall on the way.";
    Timeout: "no reply in time",
        "The server did not answer in time. Check that its firewall lets the request in, and make the script answer before it does slow work.";
    InDoubt: "sent, but not answered",
        "The vote was sent and no answer came, so the player may have the reward. It is not sent again by itself, since that could reward twice. Ask the player, and then confirm it or send it again.";
    ClosedEarly: "closed without a reply",
        "The server closed the connection without answering. Check its error log.";
    NotHttp: "reply is not HTTP",
        "What answers on that port is not a web server. Check the URL's port.";
    RequestFailed: "request failed",
        "The request failed, and the cause is not one that we know.";

    // TLS.
    PortIsPlainHttp: "https to a plain HTTP port",
        "The URL starts with https://, but that port speaks plain HTTP. Use http://, or the port that has TLS.";
    PortIsTls: "http to a TLS port",
        "The URL starts with http://, but that port speaks TLS. Use https://.";
    CertificateExpired: "certificate expired",
        "The certificate has expired or is not valid yet. The owner must renew it.";
    CertificateUntrusted: "certificate not trusted",
        "The certificate is self-signed or from an unknown issuer. Serve a public certificate with its full chain, such as Let's Encrypt's fullchain.pem.";
    CertificateWrongName: "certificate for another name",
        "The certificate is for another name. Use a host name that it covers, or get one for this name.";
    CertificateCommonNameOnly: "certificate has only a common name",
        "The certificate names its host only in the common name, which no longer counts. Issue it again with a subjectAltName.";
    CertificateV1: "certificate of version 1",
        "The certificate is of X.509 version 1, which has no subjectAltName. Issue it again as version 3, with a subjectAltName.";
    CertificateWeakKey: "certificate key not supported",
        "The certificate's key or signature is of a kind that we do not accept. Issue it again with RSA of 2,048 bits or more, or with P-256, and SHA-256.";
    TlsOldVersion: "TLS older than 1.2",
        "The server offers only TLS 1.0 or 1.1. Turn on TLS 1.2 or 1.3.";
    TlsNoCommonCipher: "no common TLS cipher",
        "The server accepts none of our ciphers. Turn on TLS 1.3, or ECDHE with AES-GCM: CBC ciphers and RSA key exchange are not supported, and a P-521 key needs TLS 1.3. A server with no certificate for this name refuses in the same way.";
    TlsClientCertificate: "server wants a client certificate",
        "The server wants a client certificate, and got none that it accepts. Stop asking for one on this path, or give the site one to present.";
    TlsRenegotiation: "server wants TLS renegotiation",
        "The server asks for a client certificate by TLS renegotiation, which is not supported. On IIS, set client certificates to Ignore for this path.";
    TlsName: "host name that TLS cannot carry",
        "TLS cannot carry this host name. Use a name whose parts are at most 63 letters, digits and dashes, with no dash at either end.";
    TlsFailed: "TLS handshake failed",
        "The TLS handshake failed. Check that the port speaks TLS 1.2 or later.";

    // Something stands in front of the script.
    BotChallenge: "blocked by a bot check",
        "A bot check of your host's or CDN's answers in place of the script. Exempt the callback's path from it, or ask your host to. On Cloudflare, add a WAF custom rule that skips this path, and turn off Bot Fight Mode, which no rule can skip.";
    ScriptNotRun: "script never ran",
        "The server answered with a page that only sets a cookie and reloads, as free hosts do to keep programs out. The script never ran. Move it to a host that lets programs in.";
    ScriptSource: "script is shown, and not run",
        "The web server sends the script's source in place of running it. Turn PHP on for this path. Anybody can read that source, so change every password and secret in it.";
    CachedReply: "answered from a cache",
        "A cache answered with an old reply, so the script never saw this vote. Exempt the callback's path from the cache, or add the vote's id to the parameters.";
    Firewall: "blocked by a firewall",
        "A firewall refused the request, so the script never ran. Exempt the callback's path from it, or ask your host to.";
    CsrfCheck: "blocked by a CSRF check",
        "Your framework wants a CSRF token, which only its own forms have. Exempt this route from that check. In Laravel, add it to the exceptions of the CSRF middleware.";
    TunnelDown: "tunnel is down",
        "The tunnel's service answered, but nothing is connected to it. Start ngrok or cloudflared on your server, and check that the tunnel still has this address.";
    OriginCertificate: "CDN refuses your server's certificate",
        "The CDN cannot make a TLS connection to your server. Renew the certificate on the server itself, and check that it covers this name.";
    LoginRequired: "web server wants a login",
        "The web server asks for a user name and password. Exempt this path, or put the login into the URL as https://user:password@host/path.";
    Forbidden: "blocked by the web server",
        "The web server or a firewall answered 403 with a page of its own, so the script may never have run. Let the site's User-Agent through on this path; it is hookhop unless the site has changed it. If the page is from your script, check the secret.";
    RedirectToLogin: "redirect to a login page",
        "The URL redirects to a login page, so the script never runs. Exempt this path from the login. Do not use the login page as the URL.";
    RedirectToHttps: "redirect to https",
        "The URL redirects to https, and redirects are not followed. Start the URL with https://.";
    RedirectSlash: "redirect that changes a slash",
        "The URL redirects to itself with or without a slash at its end, and redirects are not followed. Change the URL's last slash to match.";
    RedirectHost: "redirect to another host",
        "The URL redirects to the same path on another host, and redirects are not followed. Use that host in the URL.";
    RedirectTemporary: "temporary redirect",
        "The URL redirects to a temporary address, which may work only once, and redirects are not followed. Make this URL answer by itself. Use the other address only if it stays the same.";
    Redirect: "redirect",
        "The URL has moved, and redirects are not followed. Use the new address.";
    GatewayError: "proxy cannot reach the script",
        "A proxy or CDN answered, but could not reach the application behind it. Check that the application, such as PHP-FPM, is running.";

    // The script refuses.
    WrongSecret: "wrong secret",
        "Check the secret: your server must have the same one as the site. If you are not sure, get a new secret and put it on your server.";
    SecretHasSpace: "secret has a stray space",
        "Check the secret: the one that we sign with starts or ends with a space, which was probably pasted by mistake. Save it again without the space.";
    ClockSkew: "clock is wrong",
        "Set the clock: the server refused the request's time, which may be 300 s off at most. Turn on NTP.";
    NotFound: "path not found",
        "The server has nothing at this path. Check the URL's path, and that the script knows this server's id.";
    MethodNotAllowed: "method not allowed",
        "The server does not take this kind of request at this path. Let the script take POST, or switch the callback to the form that the script expects.";
    Gone: "URL is gone",
        "The server says that this URL is gone for good. Set the new one.";
    RateLimited: "rate-limited",
        "The server is limiting requests. Raise its limit for this path, or ask the site for a rate limit.";
    RequestTooLarge: "request too large",
        "The server finds the request too large. Raise its limit for bodies or headers.";
    BadRequest: "request refused",
        "The script refused the request as invalid. Its reply should say why.";
    ServerError: "script error",
        "The script failed on its own side. Its error log should say why.";
    UnexpectedStatus: "unexpected status",
        "The server answered with a status that does not count as success. Find out what gives it, and have the script answer 200 once it has given the reward.";

    // A success status that proves nothing.
    WebPage: "answered with a web page",
        "The reply was a whole web page, such as a home page or a parked domain's, so the reward may not have been given. Check the URL, and that the domain is still yours. If the page is your script's, set a text that it shows only on success as the expected reply.";
    ScriptCrashed: "script crashed",
        "PHP printed a fatal error, so the reward may not have been given. The reply says where. If that is after the reward, each request has paid the player. If it is before, mend the script and send these votes again.";
    MayBeSource: "reply has unrun code",
        "The reply has PHP code that was not run, so the reward may not have been given. It is not stored, since it may have passwords. Check that PHP runs for this path, and start each script with <?php.";
    MayBeCached: "reply may be from a cache",
        "A cache says that it gave an old reply, and may or may not have passed the vote on. Exempt the callback's path from the cache.";
    SuccessNotDefined: "the reply proves nothing",
        "Many scripts answer 200 also when they refuse a vote, and nobody has said what this one answers on success. Check that the player got the reward, and set the script's reply as the expected one.";

    // Referrals.
    NotIngestEndpoint: "not the ingest endpoint",
        "The reply was not the contract's {\"ok\":true}. Check that the URL is the ingest endpoint and not a proxy's page.";
    ReferralsNotEnabled: "referrals not enabled",
        "Referrals are not enabled for this server. Turn them on in the server's settings on the ranking site.";
    UnknownServer: "unknown server id",
        "The ranking site does not know this server's id. Check it against the id on that site.";
    UnknownReferralToken: "unknown referral token",
        "The ranking site does not know this referral token for this server. Check that the token is stored unchanged, and is for this server. Sending it again cannot help.";
    ReferralTooEarly: "referral not registered yet",
        "The referral has not been registered, so it cannot advance. Publish its registered event, and this one follows by itself.";
    ReferralConflict: "player was referred by somebody else",
        "This referral's registered event was ignored as a first_touch_conflict, since another token had brought the player first. Its later steps are refused for good.";
    ReferralOutOfOrder: "referral is past this step",
        "The referral is already past this step, so the event is refused for good. Check the order in which its events are published.";

    // Votifier, postbacks and Discord.
    NotVotifier: "no Votifier on that port",
        "What listens on that port does not greet as Votifier does. It may be the game's own port. Use the port in the Votifier plugin's config, which is usually 8192.";
    VotifierWrongToken: "wrong Votifier token",
        "The server refused the vote's signature, or closed without a reply. Check the token: the site needs the one under tokens in the Votifier plugin's config. On Hytale, the token must be under this site's service name. A server that expects a PROXY header also closes with no reply.";
    VotifierUnknownService: "unknown Votifier service name",
        "The server has no token for this site's service name. Add that name under tokens in the Votifier plugin's config, or a token named default.";
    VotifierOnlyV1: "Votifier version 1 server",
        "The server greets without a challenge, so it speaks only version 1. In VotifierPlus, turn TokenSupport on. Otherwise give the site the public key and ask for version 1.";
    VotifierOnlyV2: "Votifier version 2 server",
        "The server accepts only version 2. Give the site the token in place of the public key.";
    VotifierWrongKey: "wrong Votifier key",
        "The server could not decrypt the vote. Give the site the current text of the plugin's rsa/public.key.";
    VotifierNoAnswer: "Votifier took the vote and did not answer",
        "The plugin neither answered nor closed the connection, so look at the server's console, and check that the port is the plugin's. On version 1, some plugins do that after a wrong key: give the site the current text of rsa/public.key. They also do it when a reward plugin fails, perhaps after it gave the reward.";
    VotifierUnconfirmed: "the test proves nothing",
        "The server closed the connection without a word. It does that after a wrong key too, so this test proves nothing. Look for test_user in the server's console. If it is not there, check the key, and that the port is the plugin's and not the game's.";
    VotifierUnconfirmedUseV2: "the test proves nothing; use version 2",
        "The server closed the connection without a word. It does that after a wrong key too, or with version 1 turned off, so this test proves nothing. This server offers version 2, which confirms each vote: give the site the token in place of the public key.";
    VotifierStoppedConfirming: "Votifier no longer confirms votes",
        "The server used to confirm each vote, and now closes without a word. VotifierPlus does that after a wrong key, with DisableV1, and for 10 minutes while it throttles. Give the site the current rsa/public.key. If you have changed to another plugin, tell the site at once, since each retry may reward again.";
    VotifierBadUsername: "name that Votifier cannot take",
        "The player's name is too long for Votifier, has a control character, or starts with @. NuVotifier allows 16 characters. Sending it again cannot help.";
    VotifierError: "Votifier error",
        "The Votifier plugin did not accept the vote. Its reply or the server's console should say why.";
    UnexpectedReply: "reply lacks the expected text",
        "The script answered with a success status, but without the text that shows that it gave the reward. Such scripts often check the sender's address or a key, so check both.";
    UnsafePath: "name that a path cannot take",
        "A value of the vote would put . or .. into the URL's path, and so call another script. Sending it again cannot help. Put such placeholders into the query.";
    DiscordWebhookGone: "Discord webhook deleted",
        "Discord says that this webhook does not exist. Make a new one in the channel's settings, and set its URL.";
    DiscordNeedsThread: "Discord channel needs a thread",
        "The webhook belongs to a forum channel, where each message must name a thread. Add ?thread_id= and the id of a post to the URL.";
}

impl Code {
    /// On a delivery that has ended as delivered: something else than the script may have answered.
    pub fn is_suspect(self) -> bool {
        matches!(self, Self::WebPage | Self::ScriptCrashed | Self::MayBeSource | Self::MayBeCached)
    }

    /// The receiver's success looks like its refusal. That is no fault of its own.
    pub fn is_mute(self) -> bool {
        use Code::*;
        matches!(self, SuccessNotDefined | VotifierUnconfirmed | VotifierUnconfirmedUseV2)
    }
}
