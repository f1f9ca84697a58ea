import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { requirePeer } from '../support/peers.ts';
import { ROOT, readText, run, scratchFolder } from './support.ts';

const FILE = 'deploy/prometheus/alerts.yaml';
const [{ rules }] = parse(readText(FILE)).groups;

/** Half an hour of samples, a minute apart. */
const steady = (value) => `${value}+0x30`;
const perSecond = (rate) => `0+${rate * 60}x30`;
const REQUESTS = 'weir_http_request_duration_seconds_count';

/** For each alert: series as a function of one figure, a figure that fires it, and one just short of that. */
const CASES = {
  WeirDown: [(up) => ({ up: steady(up) }), 0, 1],
  WeirAbsent: [(name) => ({ [name]: steady(1) }), 'another', 'up'],
  WeirWorkerDown: [(up) => ({ 'weir_worker_up{worker="0"}': up }), steady(0), '1x28 0 1'],
  WeirWorkerFaults: [
    (count) => ({ weir_worker_crashes_total: steady(3), weir_worker_errors_total: `0x28 ${count} ${count}` }),
    1,
    0,
  ],
  WeirWithoutAddon: [(native) => ({ [`weir_build_info{native="${native}"}`]: steady(1) }), false, true],
  WeirWorkerSaturated: [(load) => ({ 'weir_worker_load_ratio{worker="0"}': steady(load) }), 0.9, 0.8],
  WeirForwardingSlow: [
    (slow) => ({
      'weir_forwarding_delay_seconds_bucket{le="0.01"}': perSecond(1000 - slow),
      'weir_forwarding_delay_seconds_bucket{le="0.025"}': perSecond(1000 - slow),
      'weir_forwarding_delay_seconds_bucket{le="0.1"}': perSecond(1000),
      'weir_forwarding_delay_seconds_bucket{le="+Inf"}': perSecond(1000),
    }),
    11,
    9,
  ],
  WeirKernelDrops: [(rate) => ({ weir_kernel_dropped_packets_total: perSecond(rate) }), 11, 9],
  WeirSendErrors: [(rate) => ({ 'weir_send_errors_total{reason="other"}': perSecond(rate) }), 11, 9],
  WeirPacketLoss: [
    (lost) => ({
      'weir_lost_packets_total{direction="in", kind="video"}': perSecond(lost),
      'weir_packets_total{direction="in", kind="video"}': perSecond(1000),
      'weir_packets_total{direction="in", kind="rtcp"}': perSecond(1000),
      // One bad call on an idle server is no alert.
      'weir_lost_packets_total{direction="out", kind="audio"}': perSecond(25),
      'weir_packets_total{direction="out", kind="audio"}': perSecond(50),
    }),
    55,
    45,
  ],
  WeirCongestionMarks: [
    (marked) => ({
      'weir_ecn_packets_total{direction="in", mark="ce"}': perSecond(marked),
      'weir_ecn_packets_total{direction="in", mark="ect0"}': perSecond(1000 - marked),
      'weir_ecn_packets_total{direction="in", mark="not-ect"}': perSecond(9000),
    }),
    210,
    190,
  ],
  WeirFirstPictureSlow: [
    (slow) => ({
      'weir_viewer_first_picture_seconds_bucket{le="2"}': perSecond(100 - slow),
      'weir_viewer_first_picture_seconds_bucket{le="4"}': perSecond(100),
      'weir_viewer_first_picture_seconds_bucket{le="+Inf"}': perSecond(100),
      weir_viewer_first_picture_seconds_count: perSecond(100),
    }),
    11,
    9,
  ],
  WeirVideoPaused: [
    (paused) => ({
      'weir_viewer_video_seconds_total{state="congested"}': perSecond(paused),
      'weir_viewer_video_seconds_total{state="playing"}': perSecond(100 - paused),
    }),
    11,
    9,
  ],
  WeirLossAfterRepair: [
    (lost) => ({
      weir_viewer_unrepaired_packets_total: perSecond(lost),
      weir_viewer_packets_total: perSecond(1000),
    }),
    11,
    9,
  ],
  WeirMixingLate: [
    (late) => ({ weir_audio_late_frames_total: perSecond(late), weir_audio_frames_total: perSecond(1000) }),
    11,
    9,
  ],
  WeirMediaLoop: [
    (reason) => ({ [`weir_dropped_packets_total{reason="${reason}"}`]: perSecond(50) }),
    'loop',
    'too-late',
  ],
  WeirStorageDown: [(up) => ({ weir_state_up: steady(up) }), 0, 1],
  WeirNodeUnreachable: [(count) => ({ 'weir_cluster_peers{state="unreachable"}': steady(count) }), 1, 0],
  WeirNodeBusy: [
    (stalls) => ({ 'weir_cluster_peers{state="busy"}': `0x22 ${stalls} 0x4` }),
    '1 0 1',
    '1 0 0',
  ],
  WeirRoomsMoved: [
    (way) => ({ [`weir_cluster_room_moves_total{direction="${way}"}`]: '0x28 1 1' }),
    'out',
    'in',
  ],
  WeirMovesFailing: [
    (outcome) => ({ [`weir_cluster_leg_moves_total{outcome="${outcome}"}`]: '0x28 1 1' }),
    'lost',
    'completed',
  ],
  WeirRecordsSetAside: [(count) => ({ weir_state_records_set_aside_total: steady(count) }), 1, 0],
  WeirWebhookFailing: [
    (failures) => ({ weir_webhook_failures_total: failures, weir_webhook_waiting_events: steady(1) }),
    '0+1x30',
    // One failure on a busy server, whose queue is never empty.
    '0x25 1x4',
  ],
  WeirWebhookEventsLost: [
    (outcome) => ({ [`weir_webhook_events_total{outcome="${outcome}"}`]: '0x28 1 1' }),
    'expired',
    'delivered',
  ],
  WeirCertificateExpiring: [
    (days) => ({
      weir_tls_certificate_expiry_timestamp_seconds: steady(days * 86_400),
      'weir_tls_certificate_expiry_timestamp_seconds{serves="plain HTTP"}': steady(0),
    }),
    6.9,
    7.1,
  ],
  WeirCertificateUnusable: [(failed) => ({ weir_tls_reload_failed: steady(failed) }), 1, 0],
  WeirNgFailing: [
    (failed) => ({
      'weir_ng_commands_total{command="offer", result="error"}': perSecond(failed),
      'weir_ng_commands_total{command="offer", result="ok"}': perSecond(100 - failed),
      'weir_ng_commands_total{command="ping", result="ok"}': perSecond(100),
    }),
    6,
    4,
  ],
  WeirRecordingFailed: [
    (count) => ({ 'weir_recording_failures_total{reason="disk-full"}': `2x28 ${count} ${count}` }),
    3,
    2,
  ],
  WeirTcpConnectionsRefused: [
    (reason) => ({ [`weir_tcp_refused_total{reason="${reason}"}`]: perSecond(2) }),
    'too-many',
    'timeout',
  ],
  WeirApiFailing: [
    (failed) => ({
      [`${REQUESTS}{operation="createLeg", status="503"}`]: perSecond(failed),
      [`${REQUESTS}{operation="createLeg", status="201"}`]: perSecond(100 - failed),
      // A draining server fails its readiness probe on purpose.
      [`${REQUESTS}{operation="getReadiness", status="503"}`]: perSecond(100),
    }),
    6,
    4,
  ],
};

function scenario(alert, series, fires) {
  const server = 'job="weir", instance="a"';
  return {
    name: `${alert} ${fires ? 'fires' : 'keeps quiet'}`,
    interval: '1m',
    input_series: Object.entries(series).map(([name, values]) => ({
      series: name.endsWith('}') ? name.replace('}', `, ${server}}`) : `${name}{${server}}`,
      values,
    })),
    promql_expr_test: [
      {
        expr: `count by (alertname) (ALERTS{alertname="${alert}", alertstate="firing"})`,
        eval_time: '30m',
        exp_samples: fires ? [{ labels: `{alertname="${alert}"}`, value: 1 }] : [],
      },
    ],
  };
}

test('each alert fires past its threshold, and not short of it', () => {
  expect(Object.keys(CASES)).toEqual(rules.map(({ alert }) => alert));
  const tests = Object.entries(CASES).flatMap(([alert, [series, bad, good]]) => [
    scenario(alert, series(bad), true),
    scenario(alert, series(good), false),
  ]);
  const file = join(scratchFolder(), 'tests.yaml');
  writeFileSync(file, stringify({ rule_files: [join(ROOT, FILE)], tests }));
  const promtool = requirePeer('promtool');
  expect(run(promtool, ['check', 'rules', '--lint-fatal', FILE]).stdout).toContain(
    `${rules.length} rules found`,
  );
  expect(run(promtool, ['test', 'rules', file]).stdout).toContain('SUCCESS');
});

test('the manual says what to do about each alert, as the alert does', () => {
  const manual = readText('docs/monitoring.md');
  for (const { alert, annotations } of rules)
    expect(manual.split('\n').find((line) => line.startsWith(`| \`${alert}\``))).toContain(
      annotations.action,
    );
});
