import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyBaseLogger } from 'fastify';
import { Refusal } from '../../base/refusal.ts';
import { Dispatcher } from '../cluster/routing/dispatcher.ts';
import { ignoreRefusal } from '../service/records.ts';
import type { Service } from '../service/service.ts';
import type { Settings } from '../settings.ts';
import { answer } from './calls/answer.ts';
import { Call } from './calls/call.ts';
import { followRecordCall, playDtmf, setBlocked, setRecording } from './calls/controls.ts';
import { deleteCall, deleteOverdue } from './calls/delete.ts';
import { dialIn } from './calls/dial-in.ts';
import { offer } from './calls/offer.ts';
import { idOfCall, partiesOf } from './calls/party.ts';
import { query } from './calls/query.ts';
import type { NgMetrics } from './metrics.ts';
import type { Dictionary } from './protocol/message.ts';
import type { Request } from './protocol/options.ts';
import { quote, readRequest, required } from './protocol/request.ts';
import { hasLooped } from './sdp/outgoing.ts';

const DEFAULT_LIST_LIMIT = 32;
/** In ms: when a delayed delete that was refused, as while the store is down, is tried again. */
const RETRY_DELAY = 1000;
/** How often, in ms, a command checks whether its room's handover has ended. */
const HANDOVER_POLL = 10;
/** The most warnings in one reply. */
const MAX_WARNINGS = 8;

/** The commands that are about one call. Each returns the keys of its reply, if it has any. */
const CALL_COMMANDS = new Map<string, (call: Call) => Promise<Dictionary | undefined>>([
  ['offer', (call) => withSdp(call, offer)],
  ['answer', (call) => withSdp(call, answer)],
  ['delete', deleteCall],
  ['query', query],
  ['block media', (call) => setBlocked(call, true)],
  ['unblock media', (call) => setBlocked(call, false)],
  ['play dtmf', playDtmf],
  ['start recording', (call) => setRecording(call, true)],
  ['stop recording', (call) => setRecording(call, false)],
]);

/** Carries out the commands of the ng protocol, whether they came over UDP or from another node. */
export class Commands {
  /** By room: the latest command, for which the next one on that call waits. */
  private readonly queues = new Map<string, Promise<unknown>>();
  /** By room: the timer of the next delayed delete. */
  private readonly deletions = new Map<string, NodeJS.Timeout>();
  private readonly dispatcher: Dispatcher | undefined;
  private hasResumed = false;
  private closed = false;

  constructor(
    private readonly service: Service,
    private readonly settings: Settings,
    private readonly metrics: NgMetrics,
    private readonly log: FastifyBaseLogger,
  ) {
    this.dispatcher = service.cluster && new Dispatcher(service.cluster, service.rooms);
    service.rooms.onEnter(({ id }) => this.hasResumed && this.scheduleDeletion(id));
  }

  /**
   * Returns the reply to a request, which is an error reply if it failed. `isForwarded` is true for another
   * node's.
   */
  async execute(dictionary: Dictionary, isForwarded = false): Promise<Dictionary> {
    let request: Request | undefined;
    let reply: Dictionary;
    try {
      request = readRequest(dictionary);
      reply = await this.route(request, dictionary, isForwarded);
    } catch (error) {
      reply = this.describeFailure(error, request);
    }
    const { command = '' } = request ?? {};
    const isKnown = CALL_COMMANDS.has(command) || command === 'ping' || command === 'list';
    if (!isForwarded) this.metrics.countCommand(isKnown ? command : 'other', reply);
    const problem = reply['error-reason'] ?? reply.warning;
    if (problem) this.log.debug({ command, callId: request?.callId, problem }, 'ng');
    return reply;
  }

  /** Starts the timers of the delayed deletes that were stored. Call it once the rooms are restored. */
  resume(): void {
    this.hasResumed = true;
    for (const { id } of this.service.rooms.all()) this.scheduleDeletion(id);
  }

  close(): void {
    this.closed = true;
    for (const timer of this.deletions.values()) clearTimeout(timer);
  }

  private async route(request: Request, dictionary: Dictionary, isForwarded: boolean): Promise<Dictionary> {
    const command = required(request.command, 'command');
    if (command === 'ping') return { result: 'pong' };
    if (command === 'list')
      return succeeded(request, { calls: this.list(request.limit ?? DEFAULT_LIST_LIMIT) });
    const run = CALL_COMMANDS.get(command);
    if (!run) throw new Refusal('invalid', `The command ${quote(command)} is not supported.`);
    const callId = required(request.callId, 'call-id');
    if (request.options.loopProtect && hasLooped(request.sdp ?? '', this.settings.networks)) {
      return succeeded(request, { sdp: request.sdp });
    }

    const roomId = request.room ?? idOfCall(callId);
    const { rooms, drain, cluster } = this.service;
    while (rooms.find(roomId)?.leaving) await sleep(HANDOVER_POLL);
    // A new call opens on the node that the proxy chose, unless that is draining. Any node takes the rest.
    const opensElsewhere = drain.deadline !== undefined && command === 'offer' && request.room === undefined;
    const isFinal = isForwarded && !rooms.handedOver.has(roomId);
    const owner = isFinal ? undefined : await this.dispatcher?.locate(roomId, opensElsewhere);
    if (owner) return (await owner.reach()).call('ng', dictionary) as Promise<Dictionary>;
    const call = new Call(this.service, this.settings, request, callId, roomId);
    const leave = cluster?.handover.enter(roomId);
    const keys = await this.enqueue(call, request.room === undefined ? run : dialIn).finally(leave);
    return succeeded(request, keys);
  }

  private list(limit: number): string[] {
    const callIds: string[] = [];
    for (const room of this.service.rooms.all()) {
      const [party] = partiesOf(room);
      if (party && callIds.push(party.signalling.callId) === limit) break;
    }
    return callIds;
  }

  private enqueue<Result>(call: Call, run: (call: Call) => Promise<Result>): Promise<Result> {
    const { roomId } = call;
    const result = this.queues.get(roomId)?.then(() => run(call)) ?? run(call);
    const finish = (): void => {
      if (this.queues.get(roomId) === finished) this.queues.delete(roomId);
      this.scheduleDeletion(roomId);
    };
    const finished = result.then(finish, finish);
    this.queues.set(roomId, finished);
    return result;
  }

  private scheduleDeletion(roomId: string): void {
    clearTimeout(this.deletions.get(roomId));
    this.deletions.delete(roomId);
    const parties = partiesOf(this.service.rooms.find(roomId));
    const times = parties.flatMap(({ signalling }) => signalling.deleteAt ?? []);
    const [party] = parties;
    if (!party || times.length === 0 || this.closed) return;
    const request = { options: {}, warnings: new Set<string>() };
    const call = new Call(this.service, this.settings, request, party.signalling.callId, roomId);
    const remaining = Math.min(...times) - Date.now();
    const expire = (): unknown => this.enqueue(call, deleteOverdue).catch(ignoreRefusal).catch(this.onError);
    this.deletions.set(roomId, setTimeout(expire, remaining > 0 ? remaining + 1 : RETRY_DELAY).unref());
  }

  private readonly onError = (err: unknown): void => this.log.error({ err }, 'An ng command failed');

  private describeFailure(error: unknown, request: Request | undefined): Dictionary {
    if (!(error instanceof Refusal)) {
      this.onError(error);
      return { result: 'error', 'error-reason': 'Weir failed; its log has the cause.' };
    }
    // This result makes the proxy try another relay, which is of use only for a call that is not yet set up.
    const isNewCall = request?.command === 'offer' && request.toTag === undefined;
    if (error.kind === 'exhausted' && isNewCall && request.supportsLoadLimit) {
      return { result: 'load limit', message: error.message };
    }
    return { result: 'error', 'error-reason': error.message };
  }
}

async function withSdp(call: Call, relay: (call: Call) => Promise<string>): Promise<Dictionary> {
  const sdp = await relay(call);
  await followRecordCall(call);
  return { sdp };
}

function succeeded({ warnings }: Request, keys: Dictionary | undefined): Dictionary {
  const warning = warnings.size > 0 ? [...warnings].slice(0, MAX_WARNINGS).join(' ') : undefined;
  return { result: 'ok', ...keys, warning };
}
