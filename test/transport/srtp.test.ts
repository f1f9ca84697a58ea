import { execFileSync } from 'node:child_process';
import { createCipheriv, randomBytes } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Checkpoint } from '../../src/base/checkpoint.ts';
import { requireCrypto } from '../../src/transport/crypto.ts';
import { MAX_SSRCS_PER_KEY } from '../../src/transport/srtp/ledger.ts';
import { deriveKeys, masterBytes, SUITES } from '../../src/transport/srtp/suites.ts';
import { IndexWindow } from '../../src/transport/srtp/window.ts';
import { Address } from '../../src/transport/udp/address.ts';
import { assembleBatch } from '../../src/transport/udp/assemble.ts';
import { Outgoing } from '../../src/transport/udp/descriptors.ts';
import { Outbox } from '../../src/transport/udp/outbox.ts';
import { hex, rtp } from '../support/packets.ts';
import { requirePeer } from '../support/peers.ts';
import { seededRandom } from '../support/random.ts';
import { SimNetwork } from '../support/sim-network.ts';
import { openLink, simTransport } from '../support/sim-transport.ts';

const REPORT = hex('80c80006 00000001 00000002 00000003 00000004 00000005 00000006');
const media = (sequence, fields) => rtp({ sequence, payload: Buffer.alloc(50, sequence), ...fields });

describe('the published vectors', () => {
  const addon = requireCrypto();
  const NONE = Buffer.alloc(0);

  function seal(context, packet, index) {
    let sealed = packet;
    const outbox = new Outbox(0, (bytes, words) => {
      assembleBatch(bytes, words, 1);
      sealed = Buffer.from(bytes.subarray(words[Outgoing.OFFSET]).subarray(0, words[Outgoing.LENGTH]));
    });
    outbox.memory.bytes.set(packet, outbox.cursor);
    outbox.commit(0, new Address(), packet.length, 0, -1, context, index);
    outbox.flush();
    return sealed;
  }
  const open = (context, bytes) => bytes.subarray(0, addon.unprotectSrtp(context, bytes, 0, bytes.length, 0));
  const gcm = (isRtcp) =>
    addon.createSrtpContext(
      isRtcp,
      16,
      hex('000102030405060708090a0b0c0d0e0f'),
      Buffer.from('Quid pro quo'),
      NONE,
    );

  test('RFC 3711 B.2: the AES-CM keystream', () => {
    const [key, salt] = [hex('2B7E151628AED2A6ABF7158809CF4F3C'), hex('F0F1F2F3F4F5F6F7F8F9FAFBFCFD')];
    const context = addon.createSrtpContext(false, 10, key, salt, Buffer.alloc(20));
    expect(seal(context, rtp({ ssrc: 0, payload: Buffer.alloc(32) }), 0).subarray(12, 44)).toEqual(
      hex('E03EAD0935C95E80E166B16DD92B4EB4 D23513162B02D0F72A43A2FE4A5F97AB'),
    );
  });

  test('RFC 3711 B.3: key derivation', () => {
    const master = hex('E1F97A0D3E018BE0D64FA32C06DE4139 0EC675AD498AFEEBB6960B3AABE6');
    expect(deriveKeys(SUITES.AES_CM_128_HMAC_SHA1_80, master, false)).toEqual({
      cipher: hex('C61E7A93744F39EE10734AFE3FF7A087'),
      salt: hex('30CBBC08863D8C85D49DB34A9AE1'),
      auth: hex('CEBE321F6FF7716B6FD4AB49AF256A15 6D38BAA4'),
    });
  });

  test('RFC 7714 §16.1: SRTP', () => {
    const header = '8040f17b 8041f8d3 5501a0b2';
    const packet = Buffer.concat([hex(header), Buffer.from('Gallia est omnis divisa in partes tres')]);
    const sealed = hex(`${header} f24de3a3 fb34de6c acba861c 9d7e4bca be633bd5 0d294e6f 42a5f47a 51c7d19b
      36de3adf 8833899d 7f27beb1 6a9152cf 765ee439 0cce`);
    expect(seal(gcm(false), packet, 0xf17b)).toEqual(sealed);
    expect(open(gcm(false), sealed)).toEqual(packet);
  });

  test('RFC 7714 §17.1 and §17.3: SRTCP, encrypted and only tagged', () => {
    const packet = hex(`81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61
      ${'deadbeef'.repeat(5)}`);
    const sealed = hex(`81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1
      730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4`);
    expect(seal(gcm(true), packet, 0x5d4)).toEqual(sealed);
    expect(open(gcm(true), sealed)).toEqual(packet);
    const tagged = Buffer.concat([packet, hex('841dd968 3dd78ec9 2ae58790 125f62b3 000005d4')]);
    expect(open(gcm(true), tagged)).toEqual(packet);
  });

  test.each([16, 32])(
    "both modes match Node's own ciphers at every length, with %d-byte keys",
    (keyBytes) => {
      const [key, header] = [randomBytes(keyBytes), rtp({ ssrc: 0, payload: NONE })];
      const [ctrSalt, gcmSalt] = [Buffer.concat([randomBytes(14), Buffer.alloc(2)]), randomBytes(12)];
      const counter = addon.createSrtpContext(false, 10, key, ctrSalt.subarray(0, 14), Buffer.alloc(20));
      const aead = addon.createSrtpContext(false, 16, key, gcmSalt, NONE);
      header.writeUInt16BE(0, 2);
      for (let length = 0; length <= 2000; length++) {
        const payload = randomBytes(length);
        const packet = Buffer.concat([header, payload]);
        const stream = createCipheriv(`aes-${8 * keyBytes}-ctr`, key, ctrSalt).update(payload);
        expect(seal(counter, packet, 0).subarray(12, -10).equals(stream)).toBe(true);
        const cipher = createCipheriv(`aes-${8 * keyBytes}-gcm`, key, gcmSalt).setAAD(header);
        const sealed = Buffer.concat([header, cipher.update(payload), cipher.final(), cipher.getAuthTag()]);
        expect(seal(aead, packet, 0).equals(sealed)).toBe(true);
        expect(open(aead, sealed).equals(packet)).toBe(true);
      }
    },
  );

  test('a packet shorter than its header claims is withheld, not sent in the clear', () => {
    expect(seal(gcm(false), hex('9f000001 00000000 00000001 ffffffff'), 1)).toEqual(NONE);
  });
});

test('the window agrees with a set of all indices, wherever it remembers', () => {
  const random = seededRandom(1);
  const [window, used] = [new IndexWindow(), new Set()];
  let highest = 2 ** 32 - 50_000;
  window.add(highest);
  used.add(highest);
  for (let step = 0; step < 20_000; step++) {
    const index = highest + Math.floor(random() * (random() < 0.01 ? 3000 : 1150)) - 1100;
    expect(window.has(index)).toBe(used.has(index) || index <= highest - 1024);
    window.add(index);
    used.add(index);
    highest = Math.max(highest, index);
  }
  expect(highest).toBeGreaterThan(2 ** 32);
});

describe.each(Object.keys(SUITES))('%s', (suite) => {
  const key = (fill) => Buffer.from(Array.from({ length: masterBytes(suite) }, (_, i) => fill + i));
  const keyed = (local, remote, fields) => ({
    id: 'main',
    sdes: { suite, localKey: key(local).toString('base64'), remoteKey: key(remote).toString('base64') },
    ...fields,
  });

  /** A sending link and a receiving one, with the test carrying each packet between them. */
  function setUp(senderChannels = [keyed(1, 2)], receiverChannels = [keyed(2, 1)], open = openLink) {
    const network = new SimNetwork();
    const weir = simTransport(network);
    const wire = network.endpoint('10.0.0.2', 5004);
    const sender = open(weir, { remote: wire, channels: senderChannels });
    const receiver = open(weir, { remote: wire, channels: receiverChannels });
    const sent = () => {
      network.run();
      return wire.take().map(({ bytes }) => bytes);
    };
    const seal = (...packets) => {
      for (const packet of packets)
        packet[1] === 200 ? sender.channel.sendRtcp(packet, 0) : sender.send(packet);
      return sent();
    };
    const deliver = (...packets) => {
      for (const packet of packets) wire.send(packet, receiver.at);
      network.run();
    };
    return { network, sender, receiver, sent, seal, deliver };
  }

  /** GStreamer's SRTP, which is libsrtp, over RFC 4571 framing. */
  function sealWithGstreamer(kind, packets, keyProperties = `key=${key(1).toString('hex')}`) {
    const folder = mkdtempSync(join(tmpdir(), 'weir-srtp-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    writeFileSync(
      join(folder, 'in'),
      Buffer.concat(packets.flatMap((p) => [Buffer.of(p.length >> 8, p.length), p])),
    );
    const { aead, keyBytes } = SUITES[suite];
    const [cipher, auth] = [`aes-${8 * keyBytes}-${aead ? 'gcm' : 'icm'}`, aead ? 'null' : 'hmac-sha1-80'];
    const pipeline = `srtpenc name=srtp ${keyProperties} rtp-cipher=${cipher} rtcp-cipher=${cipher}
      rtp-auth=${suite.endsWith('32') ? 'hmac-sha1-32' : auth} rtcp-auth=${auth}
      filesrc location=in ! application/x-${kind}-stream ! rtpstreamdepay ! srtp.${kind}_sink_0
      srtp.${kind}_src_0 ! rtpstreampay ! filesink location=out`;
    execFileSync(requirePeer('gst-launch-1.0'), ['-q', ...pipeline.split(/\s+/)], {
      cwd: folder,
      timeout: 50_000,
    });
    const out = readFileSync(join(folder, 'out'));
    const sealed = [];
    for (let at = 0; at < out.length; at += 2 + out.readUInt16BE(at)) {
      sealed.push(out.subarray(at + 2, at + 2 + out.readUInt16BE(at)));
    }
    return sealed;
  }

  test("matches libsrtp's bytes across a wrap, in both directions", () => {
    const { seal, deliver, receiver } = setUp();
    const packets = [
      media(65533, { csrcs: [7, 8], extensions: { 1: hex('aabbcc') } }),
      media(65535, { padding: 5 }),
      media(0, { payload: Buffer.alloc(0) }),
      media(65534),
      media(1, { payload: Buffer.alloc(1201, 9) }),
      media(1, { ssrc: 0xfedcba98 }),
    ];
    const [theirs, theirReports] = [
      sealWithGstreamer('rtp', packets),
      sealWithGstreamer('rtcp', [REPORT, REPORT]),
    ];
    expect(seal(...packets)).toEqual(theirs);
    // libsrtp numbers its reports from one.
    expect(seal(REPORT, REPORT, REPORT).slice(1)).toEqual(theirReports);
    deliver(...theirs, ...theirReports);
    expect([receiver.rtp, receiver.rtcp]).toEqual([packets, [REPORT, REPORT]]);
  });

  test("opens libsrtp's packets by their MKI, and still under the previous key", () => {
    const named = (fill, mki) => ({ key: key(fill).toString('base64'), mki });
    const channel = (...remoteMkiKeys) => {
      const { id, sdes } = keyed(2, 1);
      return { id, sdes: { ...sdes, remoteKey: remoteMkiKeys[0].key, remoteMkiKeys } };
    };
    const { deliver, receiver } = setUp(undefined, [channel(named(7, '0001'), named(1, '0102'))]);
    const properties = `key=${key(1).toString('hex')} mki=0102`;
    const [first, second] = sealWithGstreamer('rtp', [media(1), media(2)], properties);
    const unnamed = Buffer.from(first);
    unnamed[unnamed.lastIndexOf(hex('0102'))] = 9;
    deliver(unnamed, first.subarray(0, 12), first, first, ...sealWithGstreamer('rtcp', [REPORT], properties));
    receiver.update({ channels: [channel(named(9, '0102'))] });
    deliver(second);
    expect([receiver.rtp, receiver.rtcp]).toEqual([[media(1), media(2)], [REPORT]]);
    expect(receiver.drops()).toEqual({ 'srtp-unauthenticated': 2, 'srtp-replayed': 1 });
  });

  test('no altered, shortened or replayed packet gets through, or spoils the genuine one', () => {
    const { seal, deliver, receiver } = setUp();
    const genuine = seal(media(5), REPORT);
    const forged = genuine.flatMap((packet) =>
      [...packet.keys()].flatMap((at) => [
        packet.map((byte, i) => (i === at ? byte ^ 1 : byte)),
        packet.subarray(0, at || 1),
      ]),
    );
    deliver(...forged, media(5), ...genuine, ...genuine);
    expect([receiver.rtp, receiver.rtcp]).toEqual([[media(5)], [REPORT]]);
    expect(receiver.drops()).toEqual({ 'srtp-unauthenticated': forged.length + 1, 'srtp-replayed': 2 });
  });

  test('an index is not used twice, even by a link that is opened again', () => {
    const { seal, sender, sent } = setUp();
    const [first, , report] = seal(media(5), media(9), REPORT);
    sender.set.apply([]);
    sender.update();
    expect([5, 7, 7, 65535].map((n) => sender.send(media(n, { timestamp: 1 })))).toEqual([
      false,
      true,
      false,
      false,
    ]);
    expect(sender.send(media(5), { identical: true })).toBe(true);
    expect(sent()[1]).toEqual(first);
    expect(seal(REPORT)).not.toEqual([report]);
    expect([sender.channel.lastSequence(1), sender.channel.lastSequence(2)]).toEqual([9, undefined]);
    expect(sender.drops()).toEqual({ 'srtp-index-used': 3 });
  });

  test("a key's indices are remembered, however often the leg's other keys change", () => {
    const channels = (round) => {
      const other = keyed(3, 4, { id: 'other', shim: { rtp: 1, rtcp: 1 } });
      other.sdes.localKey = Buffer.alloc(key(0).length, `${round} `).toString('base64');
      return [keyed(1, 2, { shim: { rtp: 0, rtcp: 0 } }), other];
    };
    const { sender } = setUp(channels(0));
    expect(sender.send(media(5))).toBe(true);
    for (let round = 1; round < 600; round++) sender.update({ channels: channels(round) });
    sender.set.apply([]);
    sender.update();
    expect(sender.send(media(5, { timestamp: 1 }))).toBe(false);
  });

  test('rekeying loses neither what is queued nor what is in flight, and the old key expires', () => {
    const { seal, sender, sent, deliver, receiver, network } = setUp();
    const [stale] = seal(media(1));
    sender.send(media(2));
    sender.update({ channels: [keyed(3, 2)] });
    sender.send(media(3));
    const [old, fresh] = sent();
    receiver.update({ channels: [keyed(2, 3)] });
    deliver(fresh, old);
    network.run(10_000);
    deliver(stale);
    expect(receiver.rtp).toEqual([media(3), media(2)]);
  });

  test.each([true, false])(
    'rekeying after two wraps works; the sender keeps its rollover counter: %s',
    (keeps) => {
      const twoWraps = [0, 1, 2, 3, 4, 5].map((step) => media(30_000 * step));
      const { seal, deliver, receiver } = setUp();
      deliver(...seal(...twoWraps));
      receiver.update({ channels: [keyed(2, 3)] });
      const rekeyed = setUp([keyed(3, 2)]);
      if (keeps) rekeyed.seal(...twoWraps);
      deliver(...rekeyed.seal(media(150_001)));
      expect(receiver.rtp).toEqual([...twoWraps, media(150_001)]);
    },
  );

  test('a stream whose packets before the wrap were all lost is still received', () => {
    const { seal, deliver, receiver } = setUp();
    deliver(...seal(media(65535), media(0), media(1)).slice(1));
    expect(receiver.rtp).toEqual([media(0), media(1)]);
  });

  test('under the shim each session has its own key', () => {
    const sessions = (...keys) =>
      keys.map((pair, id) => keyed(...pair, { id: `${id}`, shim: { rtp: id, rtcp: id } }));
    const { sender, sent, deliver, receiver } = setUp(sessions([1, 2], [3, 4]), sessions([2, 1], [4, 3]));
    for (const id of '01') sender.send(media(5), { channel: sender.link.rtpTransport(id) });
    const packets = sent();
    deliver(packets[0].with(-1, 1), ...packets);
    expect(receiver.rtp.map(({ channel }) => channel)).toEqual(['0', '1']);
    expect(receiver.drops()).toEqual({ 'srtp-unauthenticated': 1 });
  });

  test('forged SSRCs take no room, and genuine ones are bounded', () => {
    // Snapshots are taken in batches, as a server's are. One for each new SSRC would take seconds.
    const checkpoints = [];
    const { seal, sent, deliver, receiver, sender } = setUp(undefined, undefined, (weir, fields) => {
      checkpoints.push(new Checkpoint({}, () => {}));
      return openLink({ ...weir, checkpoint: checkpoints.at(-1) }, fields);
    });
    const sealed = [];
    for (let ssrc = 0; ssrc <= MAX_SSRCS_PER_KEY; ssrc++) {
      sealed.push(...seal(media(1, { ssrc })));
      if (ssrc % 512 === 0) checkpoints[0].take().confirm();
      sealed.push(...sent());
    }
    deliver(...sealed.map((packet) => packet.with(8, 0xff)), ...sealed);
    expect(receiver.rtp.length).toBe(MAX_SSRCS_PER_KEY);
    expect(sender.drops()).toEqual({ 'srtp-too-many-ssrcs': 1 });
  });

  test('a key of the wrong length is refused, and the old one goes on working', () => {
    const { seal, deliver, receiver } = setUp();
    const channels = [{ id: 'main', sdes: { suite, localKey: 'c2hvcnQ=' } }];
    expect(() => receiver.update({ channels })).toThrow(/bytes long/);
    deliver(...seal(media(1)));
    expect(receiver.rtp).toEqual([media(1)]);
  });
});
