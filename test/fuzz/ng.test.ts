import * as bencode from 'bencodec';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Refusal } from '../../src/base/refusal.ts';
import { READERS } from '../../src/control/ng/protocol/keys.ts';
import { decodeBody } from '../../src/control/ng/protocol/message.ts';
import { readRequest } from '../../src/control/ng/protocol/request.ts';
import { startNgServer } from '../support/ng.ts';
import { damaged, forAll } from '../support/properties.ts';

const sdp = (media: string) =>
  `v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n${media}\r\n`;

test('a damaged request is read or refused', () => {
  const request = {
    command: 'offer',
    codec: { strip: ['all'], transcode: ['opus'] },
    ptime: 20,
    'received-from': ['IP4', '127.0.0.1'],
    'rtpp-flags': 'ICE=force codec=[mask=[PCMU]]',
  };
  const valid = fc.constantFrom(Buffer.from(bencode.encode(request)), Buffer.from(JSON.stringify(request)));
  const outcomes = new Set();
  forAll(damaged(valid), (body) => {
    try {
      outcomes.add(Boolean(readRequest(decodeBody(body))));
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      outcomes.add(false);
    }
  });
  expect(outcomes).toEqual(new Set([true, false]));
});

test('commands in any order, with any flags, neither fail inside Weir nor leave anything behind', {
  timeout: 120_000,
}, async () => {
  const weir = await startNgServer({ ports: 300 });
  const key = `a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:${'A'.repeat(40)}`;
  const dtls = `a=setup:active\r\na=fingerprint:sha-256 ${Array(32).fill('AB').join(':')}`;
  const ice = `a=rtcp-mux\r\na=ice-ufrag:abcd\r\na=ice-pwd:${'p'.repeat(24)}`;
  const media = fc.constantFrom(
    'm=audio 5004 RTP/AVP 0 8',
    'm=audio 5006 RTP/AVP 8 96\r\na=rtpmap:96 opus/48000/2\r\na=sendonly',
    'm=audio 5004 RTP/AVP 0\r\nc=IN IP4 0.0.0.0',
    `m=audio 5008 RTP/SAVP 0\r\n${key}`,
    `m=audio 5008 UDP/TLS/RTP/SAVP 0\r\n${dtls}`,
    `m=audio 9 UDP/TLS/RTP/SAVPF 0\r\n${dtls}\r\n${ice}`,
    'm=video 5010 RTP/AVP 96\r\na=rtpmap:96 VP8/90000',
    'm=image 5012 udptl t38',
    'm=audio 0 RTP/AVP 0',
  );
  const tag = fc.constantFrom('a', 'a', 'b', 'b', 'c');
  const withValues = ['codec-strip-all', 'codec-mask-PCMU', 'transcode-opus', 'ptime-30', 'delete-delay-5'];
  const commands = fc.record(
    {
      command: fc.constantFrom(
        'offer',
        'offer',
        'answer',
        'answer',
        'answer',
        'delete',
        'query',
        'block media',
      ),
      'from-tag': tag,
      'to-tag': tag,
      'via-branch': fc.constantFrom('0', '1'),
      sdp: fc.array(media, { minLength: 1, maxLength: 2 }).map((lines) => sdp(lines.join('\r\n'))),
      flags: fc.array(fc.constantFrom(...READERS.keys(), ...withValues, ...withValues), { maxLength: 2 }),
    },
    { requiredKeys: ['command', 'from-tag', 'sdp'] },
  );
  const answered = new Set();
  const numRuns = 40 * Number(process.env.FUZZ_EFFORT ?? 1);
  for (const sequence of fc.sample(fc.array(commands, { minLength: 12, maxLength: 16 }), {
    numRuns,
    seed: 18,
  })) {
    for (const command of sequence) {
      const reply = await weir.ng.request({ ...command, 'call-id': 'fuzz' });
      expect(reply['error-reason'] ?? '', weir.output.stderr.slice(-2000)).not.toContain('Weir failed');
      if (command.command === 'answer') answered.add(reply.result);
    }
    await weir.ng.command('delete', { 'call-id': 'fuzz' });
    expect(await weir.metric('weir_legs')).toBe(0);
  }
  expect(answered).toEqual(new Set(['ok', 'error']));
});
