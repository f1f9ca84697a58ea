import { describe, expect, test } from 'vitest';
import { pauseMessage, pausePacket, tmmbrPacket } from '../support/pause-endpoints.ts';
import { pcmu, SimRoom } from '../support/sim-room.ts';

const BOB = 2;
const DIALECTS = {
  rfc7728: {
    token: 'ccm pause nowait',
    pause: (target) => pausePacket('rfc7728', BOB, 'PAUSE', target, 0),
    resume: (target) => pausePacket('rfc7728', BOB, 'RESUME', target, 0),
    answers: { pause: ['PAUSED'], resume: [] },
  },
  draft: {
    token: 'ccm pause',
    options: { pauseDialect: 'draft' },
    pause: (target) => pausePacket('draft', BOB, 'PAUSE', target, 1),
    resume: (target) => pausePacket('draft', BOB, 'RESUME', target, 2),
    answers: { pause: ['PACK'], resume: ['RACK'] },
  },
  tmmbr: {
    token: 'ccm tmmbr',
    pause: (target) => tmmbrPacket(BOB, target, 0),
    resume: (target) => tmmbrPacket(BOB, target, 100_000),
    answers: { pause: ['TMMBN'], resume: ['TMMBN'] },
  },
};

const ABSENCES = {
  "the sender's hold": ({ alice }, on) => alice.renegotiate(on ? pcmu('inactive') : pcmu()),
  "the receiver's hold": ({ bob, media }, on) => bob.renegotiate(on ? media('inactive') : media()),
  'an unsubscription': ({ bob }, on) => bob.set({ subscribe: on ? [] : 'all' }),
};

function call(mode, dialect) {
  const { token, options = {} } = DIALECTS[dialect];
  const media = (...more) => pcmu(`rtcp-fb:* ${token}`, ...more);
  const room = new SimRoom({ mode });
  const alice = room.join('alice', pcmu());
  const bob = room.join('bob', media(), { options });
  alice.stream();
  room.run(300);
  const { ssrc } = bob.rtp[0];
  /** Sends the packets once, and returns the types of Weir's answers. */
  const send = (...packets) => {
    bob.clear();
    bob.report(BOB, [], ...packets);
    room.run(100);
    return bob.rtcp.flatMap((each) => each.packets.flatMap((one) => pauseMessage(dialect, one)?.type ?? []));
  };
  const plays = () => {
    bob.clear();
    room.run(300);
    return bob.rtp.length > 0;
  };
  return { alice, bob, media, ssrc, send, plays };
}

describe.each(['translator', 'sfu', 'mixer'])('in a %s room', (mode) => {
  describe.each(Object.keys(ABSENCES))('during %s', (absence) => {
    test.each(Object.keys(DIALECTS))('one %s request is answered, and holds afterwards', (dialect) => {
      const parties = call(mode, dialect);
      for (const request of ['pause', 'resume']) {
        ABSENCES[absence](parties, true);
        parties.plays();
        const answers = parties.send(DIALECTS[dialect][request](parties.ssrc));
        ABSENCES[absence](parties, false);
        expect([answers, parties.plays()]).toEqual([
          DIALECTS[dialect].answers[request],
          request === 'resume',
        ]);
      }
    });
  });
});

test('a limit that is set during a hold binds afterwards', () => {
  const { alice, bob, ssrc, send, plays } = call('sfu', 'tmmbr');
  alice.renegotiate(pcmu('inactive'));
  send(DIALECTS.tmmbr.resume(ssrc));
  alice.renegotiate(pcmu());
  plays();
  expect(bob.stats().routes[0].bitrateLimit).toBe(100_000);
});

test('requests during a hold are limited in rate, and those about an unknown SSRC are dropped', () => {
  const { alice, bob, ssrc, send } = call('translator', 'draft');
  alice.renegotiate(pcmu('inactive'));
  const { pause } = DIALECTS.draft;
  expect(send(pause(ssrc + 1), ...Array(30).fill(pause(ssrc)))).toHaveLength(20);
  expect(bob.stats().drops).toEqual({ 'feedback-unknown-ssrc': 1, 'pause-rate-limit': 10 });
});
