import { describe, expect, it } from 'vitest';
import { readPauseMessages } from '../../../src/room/pause/messages.ts';
import { line, SimRoom } from '../../support/sim-room.ts';
import { camera, readVp8, runs, steps, vp8Rtx } from '../../support/sim-video.ts';
import { caller } from './rig.ts';

/** A leg with audio and video, bundled. Its pictures are known by their width. */
function participant(room, id, width, attributes = []) {
  const client = caller(room, id, 'pcmu', {
    session: ['a=group:BUNDLE a v'],
    attributes: ['mid:a'],
    video: [vp8Rtx('mid:v', ...attributes)],
  });
  room.run(1);
  return Object.assign(client, {
    camera: width && camera(client, { ssrc: width, width }),
    pictures: () => client.rtp.filter(({ payloadType }) => payloadType === 96).map(readVp8),
    seen: () => runs(client.pictures().map((picture) => picture.width)),
  });
}

describe("a mixer's video", () => {
  it('follows the speaker on one SSRC, from key frame to key frame, with the source as CSRC', () => {
    const room = new SimRoom({ mode: 'mixer' });
    const [ann, ben, cat] = [101, 102, 103].map((width) => participant(room, `leg${width}`, width));
    room.run(500);
    for (const speaker of [ben, cat]) {
      speaker.hum(400, { count: 60 });
      room.run(2000);
    }
    expect([ann, ben, cat].map((leg) => leg.seen())).toEqual([
      [102, 103],
      [101, 103],
      [101, 102],
    ]);
    const pictures = ann.pictures();
    expect(new Set(pictures.map(({ ssrc }) => ssrc)).size).toBe(1);
    expect(steps(pictures.map(({ sequence }) => sequence))).toEqual([1]);
    expect(pictures.find(({ width }) => width === 103).key).toBe(true);
    expect(pictures.filter(({ csrcs, width }) => `${csrcs}` !== `${width}`)).toEqual([]);
    expect(room.eventsOf('speaker.changed').map(({ leg }) => leg)).toEqual(['leg102', 'leg103']);
  });

  it('shows a pinned leg whoever speaks, and leaves one that is muted or gone', () => {
    const room = new SimRoom({ mode: 'mixer' });
    const [ann, ben, cat] = [101, 102, 103].map((width) => participant(room, `leg${width}`, width));
    const viewer = participant(room, 'viewer');
    ben.hum(400);
    room.run(1500);
    viewer.clear();
    for (const change of [
      () => viewer.set({ pin: 'leg103' }),
      () => cat.set({ mute: { video: true } }),
      () => ben.leave(),
    ]) {
      room.run(100);
      change();
      room.run(1000);
    }
    expect(viewer.seen()).toEqual([102, 103, 102, 101]);
    expect(viewer.stats().routes[1].source).toEqual({ leg: ann.id, ssrc: 101 });
  });

  it('resumes the new speaker, switches, and only then pauses the old (draft-westerlund-avtext-rtp-stream-pause, figure 6)', () => {
    const room = new SimRoom({ mode: 'mixer' });
    const viewer = participant(room, 'viewer');
    const log = [];
    const [, second] = [101, 102].map((width) => {
      const leg = participant(room, `leg${width}`, width, ['rtcp-fb:* ccm pause nowait', 'sendonly']);
      const { onRtcp } = leg;
      leg.onRtcp = (datagram) => {
        onRtcp(datagram);
        for (const request of datagram.packets
          .filter(({ type }) => type === 'pause-resume')
          .flatMap((packet) => readPauseMessages(packet, { pauseDialect: 'rfc7728', meter: room.meter }))) {
          const active = request.type === 'resume';
          if (active === leg.camera.active) continue;
          leg.camera.active = active;
          log.push(`${request.type} ${width}`);
        }
      };
      return leg;
    });
    viewer.onRtp = () => {
      const shown = `show ${viewer.seen().at(-1)}`;
      if (viewer.seen().length > 0 && !log.includes(shown)) log.push(shown);
    };
    room.run(1500);
    second.hum(400);
    room.run(2500);
    expect(log.slice(0, 2).sort()).toEqual(['pause 102', 'show 101']);
    expect(log.slice(2)).toEqual(['resume 102', 'show 102', 'pause 101']);
  });

  it('says so where a leg lacks the codec, and shows it someone else', () => {
    const room = new SimRoom({ mode: 'mixer' });
    const viewer = participant(room, 'viewer');
    const other = room.join(
      'other',
      line('video PORT RTP/AVPF 98', 'rtcp-mux', 'rtpmap:98 VP9/90000', 'sendonly'),
    );
    other.stream({ payloadType: 98 });
    room.run(100);
    participant(room, 'ann', 101);
    room.run(1000);
    const failure = { source: { leg: 'other', ssrc: 1 }, codec: 'vp9', reason: 'no-common-codec' };
    expect(viewer.stats().unrouted).toMatchObject([failure]);
    expect(room.eventsOf('route.failed').filter(({ leg }) => leg === 'viewer')).toMatchObject([failure]);
    expect(viewer.seen()).toEqual([101]);
    room.rooms.close();
    expect(
      room.metric('weir_routes') + room.metric('weir_paused_routes') + room.metric('weir_audio_encoders'),
    ).toBe(0);
  });
});
