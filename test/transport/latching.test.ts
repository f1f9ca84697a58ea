import { describe, expect, test } from 'vitest';
import { hex, rtp } from '../support/packets.ts';
import { SimNetwork } from '../support/sim-network.ts';
import { openLink, simTransport } from '../support/sim-transport.ts';
import { SrtpEndpoint } from '../support/srtp-endpoint.ts';

const REPORT = hex('80c90001 00000001');
const INVALID = rtp({ payloadType: 99 });
const HOME = '10.0.0.2:5004';

/** Peers are named `address:port`, and made when first named. */
function setUp({ remote = HOME, ...fields } = {}, options = {}) {
  const network = new SimNetwork();
  const peers = new Map();
  const peer = (name) => {
    const [address, port] = name.split(':');
    if (!peers.has(name)) peers.set(name, network.endpoint(address, Number(port)));
    return peers.get(name);
  };
  const valid = (bytes) => !bytes.equals(INVALID);
  const leg = openLink(
    simTransport(network, options),
    { ...fields, remote: remote ? peer(remote) : undefined },
    valid,
  );
  const accepts = (name, bytes = rtp(), to = leg.at) => {
    const before = leg.rtp.length + leg.rtcp.length;
    peer(name).send(bytes, to);
    network.run();
    return leg.rtp.length + leg.rtcp.length > before;
  };
  const reached = (send) => {
    send();
    network.run();
    return [...peers].filter(([, endpoint]) => endpoint.take().length > 0).map(([name]) => name);
  };
  const mediaGoesTo = () => reached(() => leg.send(rtp()));
  const reportsGoTo = () => reached(() => leg.channel.sendRtcp(REPORT, 0));
  const keepSending = (name) => network.every(20, () => peer(name).send(rtp(), leg.at));
  return { network, leg, peer, accepts, mediaGoesTo, reportsGoTo, keepSending };
}

test('`none` takes nothing but the signalled address', () => {
  const { accepts, leg } = setUp({ latch: 'none' });
  expect([accepts('10.0.0.2:40000'), accepts(HOME)]).toEqual([false, true]);
  expect(leg.drops()).toEqual({ 'unknown-source': 1 });
});

describe('`port`', () => {
  test('hears another port of the host but sends it nothing, and never hears another host', () => {
    const { accepts, mediaGoesTo } = setUp();
    expect([accepts('10.0.0.9:5004'), accepts('10.0.0.2:40000')]).toEqual([false, true]);
    expect(mediaGoesTo()).toEqual([HOME]);
  });

  test('an invalid packet neither takes a slot nor holds one', () => {
    const { accepts, network } = setUp();
    accepts('10.0.0.2:40000', INVALID);
    expect(accepts('10.0.0.2:40002')).toBe(true);
    network.run(1500);
    accepts('10.0.0.2:40002', INVALID);
    network.run(600);
    expect(accepts('10.0.0.2:40004')).toBe(true);
  });

  test.each([HOME, '10.0.0.2:40000'])('a neighbour cannot join while %s is live', (sender) => {
    const { accepts, keepSending, network } = setUp();
    const stop = keepSending(sender);
    network.run(60_000);
    expect(accepts('10.0.0.2:41000')).toBe(false);
    stop();
    network.run(1900);
    expect(accepts('10.0.0.2:41000')).toBe(false);
    network.run(200);
    expect(accepts('10.0.0.2:41000')).toBe(true);
  });

  test('a displaced source cannot come back beside its successor', () => {
    const { accepts, network } = setUp();
    accepts('10.0.0.2:40000');
    network.run(2100);
    expect([accepts('10.0.0.2:41000'), accepts('10.0.0.2:40000')]).toEqual([true, false]);
  });

  test('the signalled source evicts a neighbour that got in first', () => {
    const { accepts } = setUp();
    expect(['10.0.0.2:41000', HOME, '10.0.0.2:41000'].map((name) => accepts(name))).toEqual([
      true,
      true,
      false,
    ]);
  });

  test('a neighbour cannot slip in RTCP between the reports of a live sender', () => {
    const { accepts, keepSending, network } = setUp();
    keepSending('10.0.0.2:40000');
    accepts('10.0.0.2:40001', REPORT);
    network.run(7000);
    expect([accepts('10.0.0.2:41001', REPORT), accepts('10.0.0.2:40001', REPORT)]).toEqual([false, true]);
  });

  test('nor beside a signalled source that multiplexes and has yet to report', () => {
    const { accepts } = setUp();
    expect([accepts(HOME), accepts('10.0.0.2:41001', REPORT)]).toEqual([true, false]);
  });

  test('a restarted ffmpeg, with four new sockets, loses not even its first report', () => {
    const { accepts, network, leg } = setUp({ sources: 2, rtcpMux: false });
    const start = (port) =>
      [port, port + 2].flatMap((at) => [
        accepts(`10.0.0.2:${at + 1}`, REPORT, leg.rtcpAt),
        accepts(`10.0.0.2:${at}`),
      ]);
    expect(start(40000)).toEqual([true, true, true, true]);
    expect(start(41000)).toEqual([false, false, false, false]);
    network.run(2100);
    expect(start(42000)).toEqual([true, true, true, true]);
  });

  test('with no address, keeps to the first host and sends nothing', () => {
    const { accepts, mediaGoesTo, network, leg } = setUp({ remote: null });
    expect(accepts('10.0.0.3:40000')).toBe(true);
    network.run(3_600_000);
    expect([accepts('10.0.0.9:40000'), accepts('10.0.0.3:41000')]).toEqual([false, true]);
    expect([mediaGoesTo(), leg.channel.ready]).toEqual([[], false]);
  });

  test('a hold does not open the leg to strangers', () => {
    const { accepts, mediaGoesTo, leg } = setUp();
    leg.update({ remote: undefined });
    expect([accepts('10.0.0.9:5004'), accepts(HOME), mediaGoesTo()]).toEqual([false, true, []]);
    leg.update();
    expect([mediaGoesTo(), leg.readies]).toEqual([[HOME], 1]);
  });

  test('a new signalled address shuts out the old host', () => {
    const { accepts, leg, peer } = setUp();
    accepts('10.0.0.2:40000');
    leg.update({ remote: peer('10.0.0.3:5004') });
    expect([accepts('10.0.0.2:40000'), accepts(HOME), accepts('10.0.0.3:40000')]).toEqual([
      false,
      false,
      true,
    ]);
  });
});

describe('`nat`', () => {
  const OUTSIDE = '203.0.113.5:61000';

  test('follows its first source, then only that host, and only after silence', () => {
    const { accepts, mediaGoesTo, network, leg } = setUp({ latch: 'nat' });
    expect(mediaGoesTo()).toEqual([HOME]);
    expect([accepts(OUTSIDE), accepts('203.0.113.5:61002'), mediaGoesTo()]).toEqual([true, false, [OUTSIDE]]);
    network.run(3_600_000);
    leg.update();
    expect([accepts('203.0.113.66:61000'), mediaGoesTo()]).toEqual([false, [OUTSIDE]]);
    expect([accepts('203.0.113.5:61002'), mediaGoesTo()]).toEqual([true, ['203.0.113.5:61002']]);
    expect(leg.readies).toBe(2);
  });

  test('latches afresh when the signalled address changes', () => {
    const { accepts, mediaGoesTo, leg, peer } = setUp({ latch: 'nat' });
    accepts(OUTSIDE);
    leg.update({ remote: peer('10.0.0.3:5004') });
    expect([accepts('203.0.113.66:1000'), mediaGoesTo()]).toEqual([true, ['203.0.113.66:1000']]);
  });

  test('a stranger who was first loses the leg when the signalled address speaks', () => {
    const { accepts, mediaGoesTo, network } = setUp({ latch: 'nat' });
    accepts(OUTSIDE);
    accepts(HOME);
    network.run(60_000);
    expect([accepts(OUTSIDE), mediaGoesTo()]).toEqual([false, [HOME]]);
  });

  test('a second source does not draw the media away from the first', () => {
    const { accepts, mediaGoesTo } = setUp({ latch: 'nat', sources: 2 });
    expect([accepts(OUTSIDE), accepts('203.0.113.5:61002'), mediaGoesTo()]).toEqual([true, true, [OUTSIDE]]);
  });

  test('RTP and RTCP each go back through their own mapping', () => {
    const { accepts, mediaGoesTo, reportsGoTo, leg } = setUp({ latch: 'nat', rtcpMux: false });
    accepts('203.0.113.5:7', REPORT, leg.rtcpAt);
    accepts(OUTSIDE);
    expect([mediaGoesTo(), reportsGoTo()]).toEqual([[OUTSIDE], ['203.0.113.5:7']]);
  });

  test('a listener that only reports gets the media, and a neighbour cannot draw it away', () => {
    const { accepts, mediaGoesTo, network } = setUp({ latch: 'nat', remote: null });
    accepts(OUTSIDE, REPORT);
    network.run(5000);
    accepts('203.0.113.5:61002');
    network.run(2500);
    accepts('203.0.113.5:61002', REPORT);
    expect(mediaGoesTo()).toEqual([OUTSIDE]);
  });

  test('does not latch outside `latchFrom`, nor on what the destination policy refuses', () => {
    const { accepts, leg } = setUp({ latch: 'nat', latchFrom: '10.0.0.0/24' }, { deny: ['10.0.0.66'] });
    const sources = [OUTSIDE, '10.0.0.66:1000', '10.0.0.1:20999', '10.0.0.7:1000'];
    expect(sources.map((name) => accepts(name))).toEqual([false, false, false, true]);
    expect(leg.drops()).toEqual({ 'unknown-source': 1, 'forbidden-source': 2 });
  });
});

describe('after a transfer', () => {
  const OLD = '203.0.113.5:61000';
  const SIGNALLED = '10.0.0.3:5004';
  const STRANGER = '203.0.113.66:1000';

  function transferred(fields = {}) {
    const rig = setUp({ latch: 'nat', ...fields });
    rig.accepts(OLD);
    rig.leg.update({ remote: rig.peer(SIGNALLED) });
    return rig;
  }

  test.each(['198.51.100.7:4000', '203.0.113.5:61002'])('late packets do not keep %s out', (phone) => {
    const { accepts, mediaGoesTo, network } = transferred();
    expect([accepts(OLD), accepts(OLD, REPORT), mediaGoesTo()]).toEqual([true, true, [SIGNALLED]]);
    expect([accepts(phone), accepts(OLD), mediaGoesTo()]).toEqual([true, false, [phone]]);
    network.run(5000);
    expect([accepts(STRANGER), accepts(phone, REPORT), mediaGoesTo()]).toEqual([false, true, [phone]]);
  });

  test("nor does the old party's first report, from a port not seen before", () => {
    const { accepts, mediaGoesTo, reportsGoTo, leg } = transferred({ rtcpMux: false });
    accepts('203.0.113.5:7', REPORT, leg.rtcpAt);
    accepts('198.51.100.7:4000');
    accepts('198.51.100.7:4001', REPORT, leg.rtcpAt);
    expect([mediaGoesTo(), reportsGoTo()]).toEqual([['198.51.100.7:4000'], ['198.51.100.7:4001']]);
  });

  test('an old party that is slow to stop loses the leg to the first packet of the new one', () => {
    const { accepts, keepSending, mediaGoesTo, network } = transferred();
    keepSending(OLD);
    network.run(2000);
    mediaGoesTo();
    accepts('198.51.100.7:4000');
    expect(mediaGoesTo()).toEqual(['198.51.100.7:4000']);
  });

  test('a phone that keeps its mapping is followed again, and then keeps strangers out', () => {
    const { accepts, keepSending, mediaGoesTo, network } = transferred();
    const stop = keepSending(OLD);
    network.run(600);
    expect(mediaGoesTo()).toEqual([OLD]);
    network.run(2500);
    expect([accepts(STRANGER), accepts(STRANGER, REPORT)]).toEqual([false, false]);
    network.run(30_000);
    stop();
    network.run(60_000);
    expect([accepts(STRANGER), mediaGoesTo()]).toEqual([false, [OLD]]);
  });

  test('under `port`, a late packet does not take the slot of a new sender on the same host', () => {
    const { accepts, leg, peer } = setUp();
    accepts('10.0.0.2:40000');
    leg.update({ remote: peer('10.0.0.2:6000') });
    const senders = ['10.0.0.2:40000', '10.0.0.2:41000', '10.0.0.2:40000'];
    expect(senders.map((name) => accepts(name))).toEqual([true, true, false]);
  });
});

test('`nat` sends nothing to a denied signalled address, takes nothing from it, and latches elsewhere', () => {
  const { accepts, mediaGoesTo } = setUp({ latch: 'nat' }, { deny: ['10.0.0.0/24'] });
  expect([mediaGoesTo(), accepts(HOME)]).toEqual([[], false]);
  expect([accepts('203.0.113.5:61000'), mediaGoesTo()]).toEqual([true, ['203.0.113.5:61000']]);
});

describe('`nat` with SDES', () => {
  function secured(fields = {}) {
    const phone = new SrtpEndpoint();
    const localKey = Buffer.alloc(30, 1).toString('base64');
    const sdes = { suite: 'AES_CM_128_HMAC_SHA1_80', localKey, remoteKey: phone.key.toString('base64') };
    const rig = setUp({ latch: 'nat', channels: [{ id: 'main', sdes }], ...fields });
    let sent = 0;
    const mediaGoesTo = () => {
      rig.leg.send(rtp({ sequence: ++sent }));
      rig.network.run();
      return rig.leg.link.stats().destination;
    };
    return { ...rig, mediaGoesTo, packet: (sequence) => phone.seal(rtp({ sequence }), sequence) };
  }

  test.each([
    ['203.0.113.5:61000', '203.0.113.5:61002'],
    ['203.0.113.5:61000', '198.51.100.7:4000'],
    [HOME, '198.51.100.7:4000'],
  ])('an authentic packet moves the leg from %s to %s at once', (before, after) => {
    const { accepts, mediaGoesTo, packet } = secured();
    accepts(before, packet(1));
    expect([accepts(after, packet(2)), mediaGoesTo()]).toEqual([true, after]);
  });

  test('a packet that was overtaken is heard, and does not move the leg back', () => {
    const { accepts, mediaGoesTo, packet } = secured();
    accepts('203.0.113.5:61000', packet(1));
    accepts('198.51.100.7:4000', packet(3));
    expect([accepts('203.0.113.5:61000', packet(2)), mediaGoesTo()]).toEqual([true, '198.51.100.7:4000']);
  });

  test('a forged packet, a replayed one and one from outside `latchFrom` move nothing', () => {
    const { accepts, mediaGoesTo, packet, leg } = secured({ latchFrom: '203.0.113.0/24' });
    accepts('203.0.113.5:61000', packet(1));
    accepts('203.0.113.66:1000', rtp({ sequence: 2, payload: Buffer.alloc(40) }));
    accepts('203.0.113.66:1000', packet(1));
    accepts('198.51.100.7:4000', packet(2));
    expect(mediaGoesTo()).toBe('203.0.113.5:61000');
    expect(leg.drops()).toEqual({ 'srtp-unauthenticated': 1, 'srtp-replayed': 1, 'unknown-source': 1 });
  });
});
