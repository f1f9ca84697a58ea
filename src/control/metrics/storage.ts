import { Counter, Gauge, Registry } from 'prom-client';
import type { Service } from '../service/service.ts';

export function storageRegistry({ state, drain }: Service): Registry {
  const registry = new Registry();
  const gauge = (name: string, help: string, value: boolean): void =>
    new Gauge({ name, help, registers: [registry] }).set(Number(value));
  const counter = (name: string, help: string, value: number): void =>
    new Counter({ name, help, registers: [registry] }).inc(value);

  const { up, restorable, writes, failures } = state.health;
  gauge('weir_state_up', 'Whether the state can be stored. While it cannot, changes are refused.', up);
  gauge('weir_state_restorable', 'Whether secure legs would survive a restart now.', restorable);
  counter('weir_state_writes_total', 'Records written to the store or deleted from it.', writes);
  counter('weir_state_write_failures_total', 'Attempts to reach the store that failed.', failures);
  counter(
    'weir_state_records_set_aside_total',
    'Corrupt records that were found at the start.',
    state.setAside,
  );
  gauge('weir_draining', 'Whether the server is draining.', drain.deadline !== undefined);
  return registry;
}
