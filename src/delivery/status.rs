//! Where a delivery stands, and why. The spellings are released names.

use crate::named::named_enum;

named_enum! {
    pub enum Status {
        Pending,
        Sending,
        Failed,
        Delivered,
        Exhausted,
        Skipped,
    }
}

impl Status {
    pub fn is_terminal(self) -> bool {
        matches!(self, Self::Delivered | Self::Exhausted | Self::Skipped)
    }
}

named_enum! {
    pub enum Reason {
        // Pending.
        Paused,
        EndpointBusy,
        EndpointUnusable,
        AwaitingEarlierEvent,
        AwaitingClaim,
        // Sending.
        /// Its request may be on the wire, and must not be made again.
        AwaitingReply,
        // Failed.
        HttpStatus,
        RequestFailed,
        Interrupted,
        // Delivered, for referrals.
        Registered,
        Qualified,
        Duplicate,
        FirstTouchConflict,
        Test,
        /// The reply does not show whether the reward was given.
        Unconfirmed,
        /// A person has said that it arrived.
        Confirmed,
        /// Its message had no id and came a second time, so another row may be the same event.
        Redelivered,
        /// Its server has asked for it.
        Claimed,
        // Exhausted.
        AttemptsUsed,
        Rejected,
        NoUsername,
        Expired,
        Unclaimed,
        /// It was sent whole and got no answer, and its receiver cannot spot a repeat.
        InDoubt,
        /// Its copy is larger than the broker allows, so it cannot wait for a retry.
        CopyRefused,
        // Skipped.
        NoEndpoint,
        NotConfigured,
        NotVerified,
        UnsafeUrl,
        Malformed,
        TooLarge,
        /// A replay found an endpoint for an event that had none, or had lost its own.
        Rerouted,
        /// `run --dry-run` would have sent it.
        DryRun,
        /// An operator has ended it. Only a replay that names it starts it again.
        Cancelled,
        /// It was unfinished when its player was erased.
        Erased,
    }
}

impl Reason {
    /// The status that it comes with in the attempt log. `None` if it never does.
    pub fn logged_status(self) -> Option<Status> {
        use Reason::*;
        Some(match self {
            Paused | EndpointBusy | EndpointUnusable | AwaitingEarlierEvent | AwaitingClaim
            | AwaitingReply => return None,
            HttpStatus | RequestFailed | Interrupted => Status::Failed,
            Registered | Qualified | Duplicate | FirstTouchConflict | Test | Unconfirmed
            | Confirmed | Redelivered | Claimed => Status::Delivered,
            AttemptsUsed | Rejected | NoUsername | Expired | Unclaimed | InDoubt | CopyRefused => {
                Status::Exhausted
            }
            NoEndpoint | NotConfigured | NotVerified | UnsafeUrl | Malformed | TooLarge
            | Rerouted | DryRun | Cancelled | Erased => Status::Skipped,
        })
    }

    /// A pending delivery with one of these waits for more than its lane, and so is in no backlog.
    pub const OUTSIDE_BACKLOG: [Self; 3] =
        [Self::EndpointUnusable, Self::AwaitingEarlierEvent, Self::AwaitingClaim];

    /// It may or may not have arrived. A person confirms it, or sends it again.
    pub const UNSURE: [Self; 2] = [Self::InDoubt, Self::Unconfirmed];

    /// A delivery that has ended for one of these is still owed: it would arrive once its endpoint works.
    pub const OWED: [Self; 6] = [
        Self::AttemptsUsed,
        Self::Expired,
        Self::CopyRefused,
        Self::NotConfigured,
        Self::NotVerified,
        Self::UnsafeUrl,
    ];
}

named_enum! {
    /// Why a request got no reply. Stored, so that a diagnosis need not read error text.
    pub enum FailureCause {
        UnsafeAddress,
        Dns,
        DnsTimeout,
        Refused,
        Unreachable,
        Timeout,
        Closed,
        NotHttp,
        /// A TCP server did not greet as its contract says.
        NoGreeting,
        /// It accepted the connection, and timed out without a greeting.
        Silent,
        PortIsPlain,
        PortIsTls,
        CertificateExpired,
        CertificateUntrusted,
        CertificateWrongName,
        CertificateCommonNameOnly,
        CertificateV1,
        CertificateWeakKey,
        TlsOldVersion,
        TlsNoCommonCipher,
        TlsClientCertificate,
        TlsRenegotiation,
        TlsName,
        Tls,
        /// An error that we do not recognise.
        Other,
        /// A fault of our own: no descriptor, port or route, or our resolver or proxy is down.
        Local,
    }
}

named_enum! {
    pub enum PauseCause {
        Operator,
        /// `pause_after_failures`.
        Failures,
        /// A 410.
        Gone,
    }
}
