import { dropReasons } from '../../base/drops.ts';

export const DROP = dropReasons('malformed-sctp', 'sctp-unexpected', 'sctp-window-full');
