import type { Peer, Server } from './model.ts';

/**
 * A peer whose process goes on from one WebRTC run to the next, with its rooms closed in between. V8's compiler
 * then does its work once, which saves most of each later run's warm-up. The process ends with the benchmark.
 */
export function kept(peer: Peer): Peer {
  let server: Server | undefined;
  return {
    ...peer,
    async start(workload) {
      const warm = server !== undefined;
      server ??= await peer.start(workload);
      return { ...server, warm, stop: server.closeRooms };
    },
  };
}
