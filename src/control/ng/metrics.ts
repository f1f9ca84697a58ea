import { Counter, Gauge, Registry } from 'prom-client';
import type { Rooms } from '../service/rooms.ts';
import { partiesOf } from './calls/party.ts';
import type { Dictionary } from './protocol/message.ts';

const UNANSWERED = ['forbidden-source', 'no-cookie', 'overloaded'] as const;

/** The ng protocol's part of `/metrics`. */
export class NgMetrics {
  readonly registry = new Registry();

  private readonly commands = new Counter({
    name: 'weir_ng_commands_total',
    help: 'Commands of the ng protocol, by their result. A retransmission is not counted again.',
    labelNames: ['command', 'result'],
    registers: [this.registry],
  });

  private readonly unanswered = new Counter({
    name: 'weir_ng_dropped_total',
    help: 'Datagrams to the ng port that got no reply.',
    labelNames: ['reason'],
    registers: [this.registry],
  });

  constructor(rooms: Rooms) {
    for (const reason of UNANSWERED) this.unanswered.inc({ reason }, 0);
    new Gauge({
      name: 'weir_ng_calls',
      help: 'Calls that a SIP proxy has set up over ng.',
      registers: [this.registry],
      collect() {
        this.set(rooms.all().filter((room) => partiesOf(room).length > 0).length);
      },
    });
  }

  countCommand(command: string, { result, warning }: Dictionary): void {
    this.commands.inc({ command, result: warning ? 'warning' : result === 'pong' ? 'ok' : String(result) });
  }

  countDrop(reason: (typeof UNANSWERED)[number]): void {
    this.unanswered.inc({ reason });
  }
}
