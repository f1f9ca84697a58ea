import { expect, test } from 'vitest';
import { firefoxHint } from '../../src/cli/firefox-hint.ts';

const lo = [{ address: '127.0.0.1', family: 'IPv4', internal: true }];
const v6 = [
  { address: 'fe80::1', family: 'IPv6', scopeid: 2 },
  { address: '2001:db8::1', family: 'IPv6', scopeid: 0 },
];
const both = [...v6, { address: '192.0.2.7', family: 'IPv4' }];

test.each([
  [[], 'npx', both, /run: npx weir serve --media-address 192\.0\.2\.7$/],
  [[], undefined, v6, /run: weir serve --media-address 2001:db8::1$/],
  [['--join-secret=hidden'], 'start', both, /add: --media-address 192\.0\.2\.7$/],
  [[], 'start', [], /no other address/],
])('the hint for Firefox fits how Weir was started: %j by %s', (args, npm_lifecycle_event, eth0, hint) => {
  expect(firefoxHint(args, { npm_lifecycle_event }, { lo, eth0 })).toMatch(hint);
});
