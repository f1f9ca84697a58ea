import { Refusal } from '../../base/refusal.ts';
import type { TransportDescription } from '../description.ts';
import type { LocalNetwork } from '../networks.ts';
import type { PortPool } from '../ports.ts';
import type { DatagramHandler, Socket } from '../udp/sockets.ts';

/** A transport's own sockets. They are the same socket when RTCP is multiplexed. */
export interface Binding {
  readonly network: LocalNetwork;
  readonly rtp: Socket;
  readonly rtcp: Socket;
}

export interface Handlers {
  readonly onRtpPort: DatagramHandler;
  readonly onRtcpPort: DatagramHandler;
}

/** The sockets for `description`, keeping those in `held` where it can. It closes none of them. */
export function bind(
  pool: PortPool,
  network: LocalNetwork,
  { rtcpMux, local }: TransportDescription,
  held: Binding | undefined,
  { onRtpPort, onRtcpPort }: Handlers,
): Binding {
  const { sockets } = network;
  const withRtcp = (rtp: Socket): Binding | undefined => {
    if (rtcpMux) return { network, rtp, rtcp: rtp };
    const rtcp = rtp.port % 2 === 0 ? pool.take(sockets, rtp.port + 1, onRtcpPort) : undefined;
    return rtcp && { network, rtp, rtcp };
  };

  if (held?.network.sockets === sockets) {
    const kept = !rtcpMux && held.rtcp !== held.rtp ? { ...held, network } : withRtcp(held.rtp);
    if (kept) return kept;
  } else if (local && !held) {
    const rtp = pool.take(sockets, local.port, onRtpPort);
    let restored: Binding | undefined;
    try {
      restored = rtp && withRtcp(rtp);
    } finally {
      if (rtp && !restored) pool.release(rtp);
    }
    if (restored) return restored;
    const ports = rtcpMux ? local.port : `${local.port} or ${local.rtcpPort}`;
    throw new Refusal('conflict', `UDP port ${ports} is taken, or is outside the media range`);
  }

  if (rtcpMux) {
    const rtp = pool.takeOne(sockets, onRtpPort);
    return { network, rtp, rtcp: rtp };
  }
  const [rtp, rtcp] = pool.takePair(sockets, onRtpPort, onRtcpPort);
  return { network, rtp, rtcp };
}

/** Frees the sockets of `binding` that `kept` does not use. */
export function unbind(pool: PortPool, binding: Binding | undefined, kept?: Binding): void {
  for (const socket of new Set([binding?.rtp, binding?.rtcp])) {
    if (socket && socket !== kept?.rtp && socket !== kept?.rtcp) pool.release(socket);
  }
}
