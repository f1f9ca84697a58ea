import { Counter, Gauge, Registry } from 'prom-client';

/**
 * What the metrics read of the webhook's queue and of the TLS certificate. Each is absent unless it is
 * configured.
 */
export interface ApplicationState {
  webhooks?: {
    outcomes: Record<'delivered' | 'expired' | 'overflowed', number>;
    failedAttempts: number;
    waiting: number;
  };
  certificate?: { expiresAt: Date; current: boolean };
}

export function applicationRegistry({ webhooks, certificate }: ApplicationState): Registry {
  const registry = new Registry();
  const registers = [registry];
  const gauge = (name: string, help: string, value = 0): void =>
    new Gauge({ name, help, registers }).set(value);

  const events = new Counter({
    name: 'weir_webhook_events_total',
    help: 'Events for the webhook, by how they ended.',
    labelNames: ['outcome'],
    registers,
  });
  for (const outcome of ['delivered', 'expired', 'overflowed'] as const) {
    events.inc({ outcome }, webhooks?.outcomes[outcome] ?? 0);
  }
  new Counter({
    name: 'weir_webhook_failures_total',
    help: 'Requests to the webhook that got no 2xx.',
    registers,
  }).inc(webhooks?.failedAttempts ?? 0);
  gauge(
    'weir_webhook_waiting_events',
    'Events that are not yet delivered to the webhook.',
    webhooks?.waiting,
  );
  gauge(
    'weir_tls_certificate_expiry_timestamp_seconds',
    'When the certificate in use expires. 0 without HTTPS.',
    certificate && certificate.expiresAt.getTime() / 1000,
  );
  gauge(
    'weir_tls_reload_failed',
    'Whether the TLS files cannot be used, so that an earlier certificate is served.',
    Number(certificate?.current === false),
  );
  return registry;
}
