import { writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { gcmCrypto, gcmKey, secure } from '../support/gcm-client.ts';
import { hex, rtp } from '../support/packets.ts';
import { samples } from '../support/properties.ts';
import { ECN, line } from '../support/sim-room.ts';
import { simulcast, vp8Payload } from '../support/sim-video.ts';
import { data, joinWebRtc, webRtc } from '../support/sim-webrtc.ts';
import { compound } from '../wire/rtcp-arbitraries.ts';
import type { Dice } from './dice.ts';

const ANY_RTCP = samples(compound, 200).flat();
/** By the last byte of the SSRC. */
const PAYLOAD_TYPES = [0, 96, 96, 97, 111, 8];
const AUDIO = ['rtpmap:111 opus/48000/2', 'rtpmap:101 telephone-event/8000'];
const VIDEO = ['rtpmap:96 VP8/90000', 'rtpmap:97 rtx/90000', 'fmtp:97 apt=96', 'rtpmap:98 H264/90000'];
const OPTIONS = [
  ['rtcp-fb:* nack'],
  ['rtcp-fb:* nack pli'],
  ['rtcp-fb:* ccm fir'],
  ['rtcp-fb:* ccm pause nowait'],
  ['rtcp-fb:* ccm tmmbr'],
  ['rtcp-fb:* ack ccfb'],
  [
    'rtcp-fb:* transport-cc',
    'extmap:5 http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01',
  ],
  ['rtcp-rsize', 'rtcp-xr:rcvr-rtt pkt-loss-rle'],
  ['extmap:4 urn:ietf:params:rtp-hdrext:ntp-64'],
  ['extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level'],
  ECN,
];

/** An endpoint that does odd things, mostly about streams that really exist. */
export class OddEndpoint {
  #sources = new Map();
  #key;
  #isBrowser;
  #channels = [];

  constructor(
    room,
    id: string,
    private readonly dice: Dice,
    /** Whether it mostly negotiates no more than a phone would. */
    private readonly plain = false,
  ) {
    this.#isBrowser = !plain && dice.oneIn(3);
    this.#key = !this.#isBrowser && dice.oneIn(2) ? gcmKey(dice.below(256)) : undefined;
    this.client = this.#isBrowser ? joinWebRtc(room, id, this.#media()) : room.join(id, this.#media());
    if (this.#key) secure(this.client, this.#key);
    if (dice.oneIn(4)) this.client.downlink.set({ delay: 30, loss: 0.1, jitter: 10 });
  }

  renegotiate() {
    this.client.renegotiate(this.#isBrowser ? webRtc(this.#media()) : this.#media());
  }

  /** A browser's other traffic: data channels, and stray bytes that look like STUN or DTLS. */
  sendOther() {
    const { below, oneIn, pick } = this.dice;
    const { client } = this;
    const channel = pick(this.#channels);
    if (!this.#isBrowser || oneIn(4)) {
      const stray = Buffer.concat([
        Buffer.of(pick([0, 1, 20, 22, 23]), 0xfe, 0xfd),
        this.dice.bytes(below(80)),
      ]);
      client.endpoint.send(stray, client.weir);
    } else if (!channel || oneIn(4)) {
      const delivery = pick([{}, { ordered: false }, { maxRetransmits: 0 }]);
      this.#channels.push(client.open(pick(['chat', 'file']), delivery));
    } else if (oneIn(6)) channel.close();
    else channel.send(pick(['', 'hello', this.dice.bytes(pick([1, 5000]))]));
  }

  /** Starts a stream with nothing odd about it. Its fields can be changed on the way. */
  stream() {
    const { below, oneIn, pick } = this.dice;
    const start = {
      sequence: pick([65_400, below(65_536)]),
      timestamp: pick([2 ** 32 - 9000, below(2 ** 32)]),
    };
    const ssrc = 1 + below(6);
    const csrcs = oneIn(8) ? [77] : [];
    if (oneIn(2)) return this.client.stream({ ...start, ssrc, csrcs, payloadType: pick([0, 0, 8]) });
    const payload = (frame) => {
      const numbers = { pictureId: 32_700 + frame, baseIndex: frame >> 1, keyIndex: frame >> 4, frame };
      return vp8Payload({ ...numbers, start: true, key: frame % 16 === 0, temporal: frame & 1, width: 320 });
    };
    const interval = pick([2, 33]);
    return this.client.stream({
      ...start,
      ssrc,
      csrcs,
      payloadType: 96,
      interval,
      step: 90 * interval,
      payload,
    });
  }

  sendRtp() {
    const { below, oneIn, pick } = this.dice;
    const ssrc = this.#ownSsrc();
    const source = this.#sources.get(ssrc) ?? { sequence: 65_520, timestamp: 2 ** 32 - 9000 };
    this.#sources.set(ssrc, source);
    for (let count = 1 + below(6); count > 0; count--) {
      const payloadType = oneIn(20) ? pick([0, 13, 96, 97, 98, 101, 111]) : PAYLOAD_TYPES[(ssrc % 256) % 6];
      source.sequence += oneIn(12) ? pick([-3, 0, 5, 200, 5000, -2000, 32_768]) : 1;
      source.timestamp += oneIn(30) ? below(2 ** 32) : pick([0, 160, 160, 960]);
      const extensions = {
        1: this.dice.bytes(1),
        [payloadType === 97 ? 3 : 2]: Buffer.from(pick(['l', 'h'])),
        4: this.dice.bytes(8),
        5: this.dice.bytes(2),
      };
      const packet = rtp({
        ...{ ...source, ssrc, payloadType, marker: oneIn(3), padding: oneIn(9) ? 4 : 0, twoByte: oneIn(9) },
        csrcs: oneIn(10) ? [this.#ownSsrc(), this.#seen().ssrc] : [],
        extensions: Object.fromEntries(this.dice.some(Object.entries(extensions))),
        payload: this.#payload(payloadType, source.sequence),
      });
      this.client.send(oneIn(25) ? this.dice.damage(packet) : packet, below(4));
    }
  }

  sendRtcp() {
    const { below, oneIn } = this.dice;
    const ssrc = this.#ownSsrc();
    const { ssrc: media, sequence } = this.#seen();
    const block = {
      ...{ media, highestSequence: sequence, lost: below(9) - 2, fractionLost: below(256) },
      ...{ jitter: below(999), lastSr: below(2 ** 32), delaySinceLastSr: below(65_536) },
    };
    const head = [{ type: 'rr', ssrc, blocks: oneIn(2) ? [block] : [] }, this.client.cname(ssrc)];
    const bytes = writeRtcp([...(oneIn(6) ? [] : head), this.#message(ssrc, media, sequence)]);
    this.client.send(oneIn(15) ? this.dice.damage(bytes) : bytes);
  }

  #message(ssrc: number, media: number, last: number) {
    const { below, oneIn, pick } = this.dice;
    const near = () => (last - (oneIn(6) ? below(65_536) : below(8))) & 0xffff;
    if (oneIn(4)) return this.#retarget(pick(ANY_RTCP), ssrc, media, near);
    const target = pick([media, media, ssrc]);
    const pause = pick([`0000000${below(2)}`, `1000000${below(2)}`, '200100000000ffff', '30000000']);
    const ntp = { seconds: below(2 ** 32), fraction: 0 };
    return pick([
      { type: 'nack', ssrc, media, sequences: [near(), near(), near()] },
      { type: pick(['pli', 'sr-request']), ssrc, media },
      { type: 'bye', ssrcs: [ssrc] },
      {
        type: pick(['tmmbr', 'tmmbn']),
        ssrc,
        entries: [{ ssrc: target, bitrate: pick([0, 1e5]), overhead: 40 }],
      },
      { type: 'sr', ssrc, ntp, timestamp: below(2 ** 32), packets: below(99), octets: 5, blocks: [] },
      { type: 'pause-resume', ssrc, fci: hex(target.toString(16).padStart(8, '0') + pause) },
    ]);
  }

  /** Any packet of any type, made to be from this endpoint and about a stream that it is sent. */
  #retarget(value, ssrc, media, near) {
    const again = (inner) => this.#retarget(inner, ssrc, media, near);
    if (Array.isArray(value)) return value.map(again);
    if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return value;
    const copy = Object.fromEntries(Object.entries(value).map(([name, inner]) => [name, again(inner)]));
    if ('ssrc' in copy) copy.ssrc = ssrc;
    if ('media' in copy) copy.media = media;
    if ('highestSequence' in copy) copy.highestSequence = near();
    if ('beginSequence' in copy && !('endSequence' in copy)) copy.beginSequence = near();
    return copy;
  }

  #payload(payloadType: number, sequence: number) {
    const { below, oneIn, pick } = this.dice;
    if (oneIn(6)) return this.dice.bytes(pick([0, 1, 2, 4, 1400, 1990]));
    if (payloadType !== 96 && payloadType !== 97) return this.dice.bytes(160);
    const frame = vp8Payload({
      ...{ start: oneIn(2), key: oneIn(3), temporal: below(3), sync: oneIn(2), width: pick([320, 640]) },
      ...{ pictureId: sequence >> 1, baseIndex: sequence >> 3, keyIndex: 0, frame: 0 },
    });
    return payloadType === 96 ? frame : Buffer.concat([Buffer.of(0xff, 0xf0 + below(16)), frame]);
  }

  #ownSsrc() {
    const { below, oneIn, pick } = this.dice;
    if (oneIn(30)) return this.#seen().ssrc;
    return 256 * (pick(this.client.negotiation.leg.sessions)?.subsession?.remotePrefix ?? 0) + 1 + below(6);
  }

  /** A packet that it was lately sent, or the SSRC that Weir reports under. */
  #seen() {
    const { oneIn, pick } = this.dice;
    const reporter = { ssrc: this.client.rtcp.at(-1)?.packets[0].ssrc ?? 7, sequence: 0 };
    return (!oneIn(10) && pick(this.client.rtp.slice(-8))) || reporter;
  }

  #media() {
    const { oneIn, pick, some } = this.dice;
    const tame = this.plain && !oneIn(8);
    const options = some(tame ? OPTIONS.slice(0, 5) : OPTIONS);
    const shared = [...options.flat(), 'rtcp-mux', ...(this.#key ? [gcmCrypto(this.#key)] : [])];
    const prefixed = oneIn(6) && !tame && !this.#isBrowser;
    const section = (kind, formats, prefix, ...more) =>
      line(
        `${kind} PORT RTP/${this.#key ? 'SAVPF' : 'AVPF'} ${formats}`,
        ...[
          ...(this.#isBrowser ? [] : [`mid:${kind}`]),
          ...shared,
          ...more,
          oneIn(8) ? pick(['sendonly', 'recvonly', 'inactive']) : 'sendrecv',
        ],
        ...(prefixed ? [`ssrc-prefix: non-relay ${prefix}`] : []),
      );
    const timing = oneIn(3) ? [pick(['ptime:10', 'ptime:20', 'ptime:40', 'maxptime:10'])] : [];
    const audio = section('audio', pick(['0 8 111 101 13', '111 101', '8']), '0x111111', ...AUDIO, ...timing);
    const video = section(
      'video',
      '96 97 98',
      '0x222222',
      ...VIDEO,
      ...(oneIn(3) ? simulcast('l', 'h') : []),
    );
    if (this.#isBrowser) return [audio, video, data()];
    return oneIn(4) ? pick([audio, video]) : ['a=group:BUNDLE audio video', audio, video];
  }
}
