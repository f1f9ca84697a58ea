// The parsers that have no fuzzing beside their own tests. docs/testing.md lists them all.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { Refusal } from '../../src/base/refusal.ts';
import { readConfiguration } from '../../src/cli/configuration.ts';
import { UsageError } from '../../src/cli/usage-error.ts';
import { splitAuthority } from '../../src/control/addresses.ts';
import { resolveSettings, SettingError } from '../../src/control/settings.ts';
import { readWebhookSecret } from '../../src/control/webhooks/sender.ts';
import { readFragment } from '../../src/control/whip/sdp.ts';
import { readOpen } from '../../src/leg/data/dcep.ts';
import { parseRedisUrl } from '../../src/storage/redis/url.ts';
import { Block, parseIp } from '../../src/transport/cidr.ts';
import { isWellFramed } from '../../src/transport/dtls/records.ts';
import { readData, readForwardTsn, readInit, readSack } from '../../src/transport/sctp/chunks.ts';
import { readTlvs } from '../../src/transport/sctp/packet.ts';
import { RedBlocks } from '../../src/wire/red.ts';
import { parseDraftPauseEntries, parsePauseEntries } from '../../src/wire/rtcp/pause-entries.ts';
import { hex, rtp, viewRtp } from '../support/packets.ts';
import { bytes, damaged, forAll, list } from '../support/properties.ts';

const folder = () => {
  const path = fs.mkdtempSync(join(tmpdir(), 'weir-fuzz-'));
  onTestFinished(() => fs.rmSync(path, { recursive: true }));
  return path;
};

/** Each parser takes some of its inputs and refuses others, and throws nothing but a `refusals` class. */
function fuzz(inputs, parse, refusals = []) {
  const outcomes = new Set();
  forAll(inputs, (input) => {
    try {
      outcomes.add(Boolean(parse(input)));
    } catch (error) {
      if (!refusals.some((kind) => error instanceof kind)) throw error;
      outcomes.add(false);
    }
  });
  expect(outcomes).toEqual(new Set([true, false]));
}

const near = (...valid: Buffer[]) => fc.oneof(damaged(fc.constantFrom(...valid)), bytes(0, 40));
const readRed = (payload) => new RedBlocks().read(viewRtp(rtp({ payload })));
const chunk = (read) => (value) => read({ tag: 3, value });

test.each([
  ['DATA_CHANNEL_OPEN', readOpen, '0381 0000 00000005 0002 0001 6869 78'],
  ['DTLS records', isWellFramed, '16fefd 0000 000000000001 0002 abcd 14fefd 0000 000000000002 0001 01'],
  ['SCTP chunks', readTlvs, '0003 0005 01000000 0400 0004'],
  ['SCTP DATA', chunk(readData), '00000001 0001 0000 00000033 6869'],
  ['SCTP SACK', chunk(readSack), '00000001 00010000 0001 0001 0002 0003 00000001'],
  ['SCTP FORWARD TSN', chunk(readForwardTsn), '00000009 0001 0002'],
  ['SCTP INIT', readInit, '00000001 00010000 0010 0010 00000005 8008 0006 82c0 0000 c000 0004'],
  ['RED blocks', readRed, 'ef0f0002 ef078001 6f 0102 03 0405'],
  ['RFC 7728 pause entries', parsePauseEntries, '00000001 20010001 0000ffff 00000002 10000001'],
  ['draft pause entries', parseDraftPauseEntries, '00000001 00010000 00000002 00021000'],
])('%s: damaged bytes are read or refused', (_, parse, valid) => fuzz(near(hex(valid)), parse));

test.each([
  ['IP addresses', parseIp, ['10.0.0.1', '::ffff:1.2.3.4', '2001:db8::1']],
  ['CIDR blocks', (text) => new Block(text), ['10.0.0.0/8', '2001:db8::/32']],
  ['host:port', splitAuthority, ['[::1]:8080', 'localhost:80']],
  ['webhook secrets', readWebhookSecret, [`whsec_${'A'.repeat(24)}`]],
  [
    'Redis URLs',
    parseRedisUrl,
    ['rediss://:p@host:1/2', 'redis+sentinel://u:p@a:1,[::1]/name/0?sentinelPassword=s'],
  ],
  ['trickle fragments', readFragment, ['a=ice-ufrag:abcd\r\na=ice-pwd:abcdefghijklmnopqrstuv\r\n']],
])('%s: damaged text is read or refused', (_, parse, valid) =>
  fuzz(near(...valid.map((text) => Buffer.from(text))).map(String), parse, [Refusal]),
);

const configure = (args) => resolveSettings(readConfiguration(args, {}).options);

test('flags are read or refused', () => {
  const words = [
    '--workers',
    '--gather=',
    '--no-native',
    '--http',
    '--',
    '-',
    '--__proto__',
    '--allow-destinations',
  ];
  const word = fc.oneof(fc.constantFrom(...words, '2', '1e999', '[::1]:0', ''), fc.string());
  fuzz(list(word, 0, 4), configure, [UsageError, SettingError]);
});

test('configuration files are read or refused', () => {
  const path = join(folder(), 'weir.yaml');
  const text = 'workers: &n 2\nmaxLegs: *n\ndenyDestinations: [10.0.0.0/8] # no\n';
  const files = near(
    Buffer.from(text),
    Buffer.from(`\ufeff${text}`, 'utf16le'),
    Buffer.from('{"gather": 1}'),
  );
  const read = (content) => {
    fs.writeFileSync(path, content);
    return configure(['--config', path]);
  };
  expect(() => read('token: *secret')).toThrow(/Quote a value that begins with \*\.$/);
  fuzz(files, read, [UsageError, SettingError]);
});
