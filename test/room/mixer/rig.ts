import { createDecoder } from '../../../src/audio/codecs/index.ts';
import { SampleQueue } from '../../../src/audio/pcm.ts';
import { Memory } from '../../../src/wire/datagram.ts';
import { OPUS, PCMA, PCMU } from '../../audio/packets.ts';
import { decibels, encode, separate, tone } from '../../audio/signals.ts';
import { line } from '../../support/sim-room.ts';

const codec = (payloadType, format) => ({
  payloadType,
  format,
  /** Its m-line, with DTMF as payload type 101. */
  line: (...more) =>
    line(
      `audio PORT RTP/AVPF ${payloadType} 101`,
      'rtcp-mux',
      `rtpmap:${payloadType} ${format.codec}/${format.clockRate}/${format.channels}`,
      `rtpmap:101 telephone-event/${format.clockRate}`,
      ...more,
    ),
});

export const CODECS = {
  opus: codec(111, OPUS),
  pcmu: codec(0, PCMU),
  pcma: codec(8, PCMA),
  g722: codec(9, { codec: 'g722', clockRate: 8000, channels: 1 }),
  l16: codec(97, { codec: 'l16', clockRate: 44100, channels: 1 }),
};

let nextSsrc = 5000;

/** A client with one codec, which can speak and say what it heard. */
export function caller(room, id, name, { session = [], attributes = [], video = [], ...request } = {}) {
  const { payloadType, format, line } = CODECS[name];
  const client = room.join(id, [...session, line(...attributes), ...video], request);
  const rate = format.clockRate;
  return Object.assign(client, {
    rate,
    /** Sends `samples`, at 48 kHz, over and over. */
    say(samples, { ptime = 20, encoding = {}, ...fields } = {}) {
      const packets = encode(samples, format, { ptime, ...encoding });
      const payload = (count) => packets[count % packets.length].payload;
      const step = (rate * ptime) / 1000;
      return client.stream({ ssrc: nextSsrc++, payloadType, payload, step, interval: ptime, ...fields });
    },
    hum: (hertz, { amplitude = 0.2, ms = 3000, ...more } = {}) =>
      client.say(tone(hertz, 48000, ms, amplitude), more),
    audio: () => client.rtp.filter((packet) => packet.payloadType === payloadType),
    /** All that it was sent, decoded. */
    heard() {
      const decoder = createDecoder(format, 48000);
      const out = new SampleQueue();
      for (const { payload } of client.audio()) decoder.decode(new Memory(payload), payload.length, out);
      decoder.close?.();
      return out.data.slice(0, out.length);
    },
    /** Each tone's level over the last 200 ms, in dB against an amplitude of 0.2. */
    levels(...tones) {
      const sampleRate = name === 'g722' ? 16000 : rate;
      const samples = client.heard().slice(-sampleRate / 5);
      return tones.map((hertz) => decibels(separate(samples, hertz, sampleRate).wanted / 0.02 + 1e-12));
    },
  });
}

/** Sends a digit as RFC 4733 has it: three reports, the last three times. */
export function press(client, source, code, rate) {
  const { ssrc, timestamp } = source;
  for (const [frames, end] of [
    [1, 0],
    [2, 0],
    [3, 0x80],
    [3, 0x80],
    [3, 0x80],
  ]) {
    const ticks = (frames * rate) / 50;
    const payload = Buffer.from([code, end | 10, ticks >> 8, ticks & 0xff]);
    client.sendRtp({ ssrc, timestamp, sequence: source.sequence++, payloadType: 101, payload });
    client.room.run(20);
  }
}

export const steps = (packets, field) =>
  packets.slice(1).map((packet, i) => (packet[field] - packets[i][field]) | 0);
