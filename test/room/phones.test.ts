import { describe, expect, it } from 'vitest';
import { renegotiate } from '../../src/negotiation/index.ts';
import { line, pcmu, SimRoom } from '../support/sim-room.ts';
import { SrtpEndpoint } from '../support/srtp-endpoint.ts';
import { caller, steps } from './mixer/rig.ts';

const patch = (client, request) =>
  client.apply(renegotiate(client.negotiation, request, client.room.contextFor(client)));

describe.each(['translator', 'sfu', 'mixer'])('phones in %s rooms', (mode) => {
  it('hear each other between G.722 and G.711, and Opus hears the wide band', () => {
    const room = new SimRoom({ mode });
    const [desk, trunk] = [caller(room, 'desk', 'g722'), caller(room, 'trunk', 'pcmu')];
    const browser = caller(room, 'browser', 'opus', { options: { subscribe: ['desk'] } });
    const low = desk.hum(400);
    trunk.hum(700);
    room.run(1000);
    expect([trunk.levels(400), desk.levels(700)]).toEqual([[expect.closeTo(0, 0)], [expect.closeTo(0, 0)]]);
    expect(new Set(steps(desk.audio(), 'timestamp'))).toEqual(new Set([160]));
    low.stop();
    desk.hum(6000, { ssrc: low.ssrc, sequence: low.sequence, timestamp: low.timestamp });
    room.run(600);
    expect(browser.levels(6000)[0]).toBeGreaterThan(-1.5);
  });

  it.each([
    ['nat', true],
    ['port', false],
  ])('with latch %s, media before the answer is heard: %s', (latch, isHeard) => {
    const room = new SimRoom({ mode });
    const listener = caller(room, 'listener', 'pcmu');
    const callee = caller(room, 'callee', 'pcmu', { sdp: undefined, offer: { codecs: ['pcmu'] }, latch });
    callee.hum(400);
    room.run(500);
    expect(listener.rtp.length > 0 && listener.levels(400)[0] > -1).toBe(isHeard);
    expect(callee.rtp).toEqual([]);
    patch(callee, { sdp: callee.sdp(pcmu()) });
    listener.hum(700);
    room.run(500);
    expect([listener.levels(400), callee.levels(700)]).toEqual([
      [expect.closeTo(0, 0)],
      [expect.closeTo(0, 0)],
    ]);
    expect(room.eventsOf('stream.started')).toHaveLength(2);
  });

  it('a call goes on through a re-offer from plain to SDES and back', () => {
    const room = new SimRoom({ mode });
    const [speaker, phone] = [caller(room, 'speaker', 'pcmu'), caller(room, 'phone', 'pcmu')];
    const srtp = new SrtpEndpoint();
    speaker.hum(400);
    room.run(200);
    const record = phone.endpoint.onPacket;
    phone.renegotiate(line('audio PORT RTP/SAVP 0', 'rtcp-mux', srtp.crypto));
    srtp.trust(phone.negotiation.leg.links[0].channels[0].sdes.localKey);
    phone.endpoint.onPacket = ({ bytes }) => srtp.receive(bytes);
    room.run(400);
    expect([srtp.rtp.length, srtp.faults]).toEqual([20, []]);
    phone.renegotiate(pcmu());
    phone.endpoint.onPacket = record;
    phone.clear();
    room.run(400);
    expect([phone.rtp.length, ...phone.levels(400)]).toEqual([20, expect.closeTo(0, 0)]);
  });
});
