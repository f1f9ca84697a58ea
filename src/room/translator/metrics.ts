import { dropReasons } from '../../base/drops.ts';
import { counter, gauge } from '../../base/meter.ts';

export const DROP = dropReasons(
  'no-common-codec',
  'too-late',
  'orphan-retransmission',
  'feedback-unknown-ssrc',
  'feedback-out-of-range',
  'feedback-no-free-ssrc',
  'untranslatable-xr',
);

export const MAPPED = gauge('weir_mapped_ssrcs', 'SSRCs that a leg sees under another number.');
export const REPACKETISED = gauge('weir_repacketised_routes', 'Routes whose audio is merged or split.');
export const ECN_REPORTS = counter(
  'weir_ecn_reports_total',
  "ECN reports passed to senders: as they came, scaled by R, or from Weir's own counts for a leg without ECN.",
  { handling: ['forwarded', 'scaled', 'substituted'] },
);
