//! Only some receivers of a contract confirm a vote. The log remembers which do, so that their
//! silence counts as a failure.

mod queries;

use std::borrow::Cow;

use crate::delivery::diagnosis::Code;
use crate::delivery::{Reason, Verdict};
use crate::engine::record::{Committed, EngineTransaction};
use crate::engine::send::attempt::Attempt;
use crate::protocol::votifier_v1;
use crate::store::Result;

impl EngineTransaction<'_, '_> {
    /// A Votifier server that confirms its votes has not taken one that it is silent about.
    pub fn judge_by_earlier_replies<'a>(
        &mut self,
        begun: &Committed,
        attempt: &'a Attempt,
    ) -> Result<Cow<'a, Attempt>> {
        let mut judged = Cow::Borrowed(attempt);
        let Some(endpoint) = begun.settings.endpoint(&begun.row.delivery) else {
            return Ok(judged);
        };
        if endpoint.protocol.name != votifier_v1::PROTOCOL.name {
            return Ok(judged);
        }
        self.assign_name(&endpoint.name)?;
        let expects_ok = endpoint.values.flag(&votifier_v1::EXPECT_OK);
        match attempt.verdict {
            Verdict::Delivered(None) => self.log.note_confirmation(endpoint)?,
            Verdict::Delivered(Some(Reason::Unconfirmed))
                if expects_ok.unwrap_or(self.log.has_confirmed(endpoint)?) =>
            {
                let failed = judged.to_mut();
                failed.verdict = Verdict::Retry;
                failed.detail.error = Some("the server closed the connection with no reply".into());
                failed.detail.diagnosis = Some(Code::VotifierStoppedConfirming);
                failed.detail.url = endpoint.url.as_ref().map(ToString::to_string);
            }
            _ => {}
        }
        Ok(judged)
    }
}
