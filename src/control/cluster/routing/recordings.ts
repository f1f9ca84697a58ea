import type { FastifyInstance } from 'fastify';
import type { NodeRecordings, Recordings } from '../../recording/recordings.ts';
import type { NewRecording } from '../../recording/schemas.ts';
import type { Peer } from '../rpc/peer.ts';
import { forward } from './forward.ts';

export interface RecordingRouting {
  readonly recordings: Recordings;
  peers(): Peer[];
  /** Finds the node that has a room. Undefined stands for this one. */
  locate(room: string): Promise<Peer | undefined>;
}

/** Makes the recording routes answer for the whole cluster, whether or not its nodes share their folder. */
export function routeRecordings(app: FastifyInstance, routing: RecordingRouting): void {
  const { recordings, peers, locate } = routing;
  recordings.otherNodes = () => peers().map(recordingsOn);

  const holderOf = async (id: string, name: string): Promise<Peer | undefined> => {
    const local = await recordings.openFile(id, name);
    if (local) return local.close().then(() => undefined);
    const asked = peers().map(async (peer) => {
      const parts = await recordingsOn(peer).recordingParts(id);
      return parts.some(({ files }) => files.some((file) => file.name === name)) ? peer : undefined;
    });
    // A node that cannot be reached matters only if no other has the file.
    const answers = await Promise.all(asked.map((answer) => answer.catch(() => undefined)));
    return answers.find(Boolean) ?? Promise.all(asked).then(() => undefined);
  };

  app.addHook('preHandler', async (request, reply) => {
    const operation = request.routeOptions.schema?.operationId;
    if (operation === 'getRecordingFile') {
      const { id, file } = request.params as { id: string; file: string };
      const peer = await holderOf(id, file);
      if (peer) return forward(request, reply, peer);
    } else if (operation === 'createRecording') {
      const body = request.body as NewRecording;
      const peer = await locate(body.room);
      if (!peer) return;
      const recording = await (await peer.reach()).call('startRecording', body);
      return reply.code(201).header('location', `/v1/recordings/${recording.id}`).send(recording);
    }
  });
}

function recordingsOn(peer: Peer): NodeRecordings {
  return {
    recordingParts: async (id) => (await peer.reach()).call('recordingParts', id),
    listRecordingParts: async (query) => (await peer.reach()).call('listRecordingParts', query),
    stopRecording: async (id) => (await peer.reach()).call('stopRecording', id),
    deleteRecording: async (id) => (await peer.reach()).call('deleteRecording', id),
  };
}
