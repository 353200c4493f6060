-- This format also has reasons and diagnoses that an older hookhop cannot read.

-- The referrals whose later steps can never be accepted.
CREATE INDEX deliveries_in_conflict ON deliveries (sequence) WHERE reason = 'first_touch_conflict';

-- A player's hash no longer depends on spaces or the Unicode form, so each offer is made again.
UPDATE offers SET terms = NULL;
