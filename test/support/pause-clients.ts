import { ModelReceiver, ModelSender } from './pause-endpoints.ts';
import { pcmu } from './sim-room.ts';

/** The model endpoints of pause-endpoints.ts as legs of a `SimRoom`, 10 ms from Weir, reporting each second. */

function join(room, id, { dialect = 'rfc7728', nowait = true, media = pcmu, attributes = [] }) {
  const pause = `ccm pause${nowait ? ' nowait' : ''}`;
  const token = { rfc7728: pause, draft: 'ccm pause', tmmbr: 'ccm tmmbr' }[dialect];
  const options = dialect === 'draft' ? { pauseDialect: 'draft' } : {};
  const client = room.join(id, media(...(token ? [`rtcp-fb:* ${token}`] : []), ...attributes), { options });
  for (const path of [client.uplink, client.downlink]) path.set({ delay: 10 });
  return { client, link: { timeline: room.network.timeline, dialect } };
}

function connect(room, client, model, cname = client.id) {
  const { ssrc } = model;
  const sdes = client.cname.call({ id: cname }, ssrc);
  model.send = (...packets) => client.sendRtcp({ type: 'rr', ssrc, blocks: [] }, sdes, ...packets);
  const { onRtcp } = client;
  client.onRtcp = (datagram) => {
    onRtcp?.(datagram);
    for (const packet of datagram.packets) model.receive(packet);
  };
  model.send();
  const stopReports = room.network.every(1000, () => model.send());
  const fallSilent = () => {
    stopReports();
    model.timer.cancel();
  };
  const sayBye = () => {
    fallSilent();
    model.send({ type: 'bye', ssrcs: [ssrc] });
  };
  return Object.assign(model, { client, fallSilent, sayBye });
}

/** `model` holds more options of the `ModelSender`. */
export function joinSender(room, id, { ssrc = 1, interval = 20, payloadType = 0, model, ...options } = {}) {
  const { client, link } = join(room, id, options);
  const sender = connect(room, client, new ModelSender({ ...link, ssrc, ...model }));
  const payload = Buffer.alloc(8 * interval);
  sender.stopMedia = room.network.every(interval, (tick) => {
    if (!sender.playing) return;
    const sequence = ++sender.lastSequence;
    client.sendRtp({ ssrc, payloadType, payload, sequence, timestamp: tick * 8 * interval });
  });
  return sender;
}

export function joinReceiver(room, id, { ssrc, target = 1, ...options }) {
  const { client, link } = join(room, id, options);
  const receiver = connect(room, client, new ModelReceiver({ ...link, ssrc, target }));
  client.onRtp = () => receiver.onRtp();
  /** Another endpoint, with its own CNAME, behind the same leg. */
  receiver.addNeighbour = (ssrc) =>
    connect(room, client, new ModelReceiver({ ...link, ssrc, target }), `${id}-${ssrc}`);
  return receiver;
}

/** Whether RTP reaches the receiver's leg in the second half of the next 400 ms. */
export function flows(room, { client }) {
  room.run(200);
  const before = client.rtp.length;
  room.run(200);
  return client.rtp.length > before;
}
