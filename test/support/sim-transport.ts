import { Drops } from '../../src/base/drops.ts';
import { Meter } from '../../src/base/meter.ts';
import { DestinationPolicy } from '../../src/transport/destinations.ts';
import { createTransportHost } from '../../src/transport/host.ts';

/** A worker's transport on a simulated host. The first port of `ports` is the shared one. */
export function simTransport(network, options = {}) {
  const { address = '10.0.0.1', ports = { first: 20000, last: 20999 }, deny = [] } = options;
  const { sharedPort = ports.first, meter = new Meter() } = options;
  const host = network.host(address, { storeBytes: options.storeBytes });
  const transport = createTransportHost({
    random: network.random,
    meter,
    networks: [{ address, announce: address, sockets: host.sockets, sourceTag: 0 }],
    outbox: host.outbox,
    ports: { first: sharedPort + 1, last: ports.last },
    sharedPort,
    destinations: new DestinationPolicy({
      networks: [{ address, announce: address }],
      ownAddresses: [],
      ports,
      allow: [],
      deny,
    }),
  });
  return { transport, host, meter, address, timeline: network.timeline };
}

/** A plain link's description. `remote` is `{ address, port }`. */
export function describeLink({ remote, ...fields } = {}) {
  const { address, port } = remote ?? {};
  const rtcpPort = fields.rtcpMux === false ? port + 1 : port;
  return {
    id: 'link',
    port: 'own',
    rtcpMux: true,
    latch: 'port',
    sources: 1,
    channels: [{ id: 'main' }],
    remote: remote && { address, port, rtcpAddress: address, rtcpPort },
    ...fields,
  };
}

/** Stands in for a leg with one link: records what its channels deliver, and takes `valid` packets. */
export function openLink({ transport, meter, address, timeline, checkpoint }, fields, valid = () => true) {
  const drops = new Drops(meter);
  const leg = { rtp: [], rtcp: [], failures: [], readies: 0, drops: () => drops.toJSON() };
  leg.set = transport.createTransportSet({
    timeline,
    checkpoint,
    drops,
    onFailure: (cause) => leg.failures.push(cause),
  });

  const recordIn = (list, channel) => (datagram) => {
    const bytes = Buffer.from(datagram.memory.bytes.subarray(datagram.start, datagram.end));
    if (!valid(bytes)) return false;
    list.push(Object.defineProperty(bytes, 'channel', { value: channel }));
    return true;
  };
  leg.update = (changes) => {
    const description = describeLink({ ...fields, ...changes });
    leg.set.apply([description]);
    leg.link = leg.set.get('link');
    leg.channel = leg.link.rtpTransport(description.channels[0].id);
    leg.at = { address, port: leg.link.local.port };
    leg.rtcpAt = { address, port: leg.link.local.rtcpPort };
    for (const { id } of description.channels) {
      const onReady = () => leg.readies++;
      leg.link.rtpTransport(id).listener = {
        onRtp: recordIn(leg.rtp, id),
        onRtcp: recordIn(leg.rtcp, id),
        onReady,
      };
    }
  };
  leg.send = (bytes, { channel = leg.channel, tos = 0, identical = false } = {}) => {
    transport.outbox.memory.bytes.set(bytes, transport.outbox.cursor);
    return channel.sendRtp(bytes.length, tos, identical);
  };
  leg.update();
  return leg;
}
