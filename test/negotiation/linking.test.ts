import { expect, it } from 'vitest';
import { startServer, until } from '../support/server.ts';

const MARK = Buffer.alloc(160, 0x5a);

function pcmu(sequence) {
  const header = Buffer.from('800000000000000000c0ffee', 'hex');
  header.writeUInt16BE(sequence, 2);
  header.writeUInt32BE(sequence * 160, 4);
  return Buffer.concat([header, MARK]);
}

it("carries media both ways when one Weir's offer is posted to another", async () => {
  const servers = await Promise.all([startServer(), startServer()]);
  const offers = [
    {},
    { rtcpMux: false },
    { subsessions: true },
    { shim: true },
    { bundle: true, security: 'sdes' },
  ];
  for (const offer of offers) {
    const rooms = await Promise.all(servers.map((server) => server.createRoom()));
    const first = await servers[0].createLeg(rooms[0], { offer });
    const second = await servers[1].createLeg(rooms[1], { sdp: first.sdp });
    const linked = await servers[0].patch(`/v1/rooms/${rooms[0]}/legs/${first.id}`, { sdp: second.sdp });
    expect(linked.local.port).toBe(first.local.port);

    const clients = await Promise.all(servers.map((server, at) => server.join(rooms[at])));
    let sequence = 0;
    await until(`media over ${JSON.stringify(offer)}`, () => {
      sequence++;
      for (const [at, client] of clients.entries()) client.send(pcmu(sequence).fill(at + 1, 8, 9));
      return clients.every(({ rtp }) => rtp.received.some((packet) => packet.includes(MARK)));
    });
  }
});
