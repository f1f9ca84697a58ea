import { dashboard, graph, rate } from './panels.ts';
import { share } from './promql.ts';

const marked = (marks: string): string => rate(`weir_ecn_packets_total{mark=~"${marks}"}`, 'direction');
const capable = marked('ect0|ect1|ce');

export const congestion = dashboard('congestion', 'ECN and congestion', [
  [
    graph(
      'ECN in use',
      'The share of RTP that is ECN-capable. A fall may be a path that clears the bits.',
      'percentunit',
      {
        '{{direction}}': share(capable, rate('weir_ecn_packets_total', 'direction')),
      },
    ),
    graph('Congestion experienced', 'The share of ECN-capable RTP that is marked CE.', 'percentunit', {
      '{{direction}}': share(marked('ce'), capable),
    }),
  ],
  [
    graph('Marks', 'RTP by ECN codepoint.', 'pps', {
      '{{mark}} {{direction}}': rate('weir_ecn_packets_total', 'direction, mark'),
    }),
    graph(
      'ECN reports to senders',
      'As they came, scaled for repacketising, or from Weir for a leg without ECN.',
      'cps',
      {
        '{{handling}}': rate('weir_ecn_reports_total', 'handling'),
      },
    ),
  ],
]);
