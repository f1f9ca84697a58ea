import * as common from '@grafana/grafana-foundation-sdk/common';
import * as grafana from '@grafana/grafana-foundation-sdk/dashboard';
import { DataqueryBuilder } from '@grafana/grafana-foundation-sdk/prometheus';
import * as stat from '@grafana/grafana-foundation-sdk/stat';
import * as timeseries from '@grafana/grafana-foundation-sdk/timeseries';
import { queriesOver } from './promql.ts';

const DATASOURCE = { type: 'prometheus', uid: '$datasource' };
const GRID_WIDTH = 24;

export const { select, rate, total, increase, quantile } = queriesOver(
  'job=~"$job", instance=~"$instance"',
  '$__rate_interval',
);

type Panel = stat.PanelBuilder | timeseries.PanelBuilder;
/** Grafana's names. */
type Unit = 'short' | 's' | 'percentunit' | 'pps' | 'bps' | 'bytes' | 'cps' | 'reqps';

/** One present figure. */
export function figure(title: string, description: string, unit: Unit, query: string): Panel {
  return new stat.PanelBuilder()
    .title(title)
    .description(description)
    .datasource(DATASOURCE)
    .unit(unit)
    .height(4)
    .colorMode(common.BigValueColorMode.None)
    .graphMode(common.BigValueGraphMode.None)
    .reduceOptions(new common.ReduceDataOptionsBuilder().calcs(['lastNotNull']))
    .withTarget(new DataqueryBuilder().refId('A').expr(query).instant());
}

/** Lines over time, from queries by their legends. */
export function graph(
  title: string,
  description: string,
  unit: Unit,
  queries: Record<string, string>,
): Panel {
  const targets = Object.entries(queries).map(([legend, query], index) =>
    new DataqueryBuilder().refId('ABCDEF'.charAt(index)).expr(query).legendFormat(legend).range(),
  );
  return new timeseries.PanelBuilder()
    .title(title)
    .description(description)
    .datasource(DATASOURCE)
    .unit(unit)
    .min(0)
    .height(8)
    .fillOpacity(10)
    .legend(new common.VizLegendOptionsBuilder().showLegend(true))
    .tooltip(
      new common.VizTooltipOptionsBuilder()
        .mode(common.TooltipDisplayMode.Multi)
        .sort(common.SortOrder.Descending),
    )
    .targets(targets);
}

/** The panels of a line share its width. */
export function dashboard(uid: string, title: string, lines: Panel[][]): grafana.Dashboard {
  const builder = new grafana.DashboardBuilder(`Weir: ${title}`)
    .uid(`weir-${uid}`)
    .tags(['weir'])
    .readonly()
    .refresh('30s')
    .time({ from: 'now-1h', to: 'now' })
    .tooltip(grafana.DashboardCursorSync.Crosshair)
    .link(
      new grafana.DashboardLinkBuilder('Weir')
        .type(grafana.DashboardLinkType.Dashboards)
        .tags(['weir'])
        .includeVars(true)
        .keepTime(true),
    )
    .withVariable(new grafana.DatasourceVariableBuilder('datasource').label('Data source').type('prometheus'))
    .withVariable(choice('job', 'Job', 'weir_build_info'))
    .withVariable(choice('instance', 'Server', 'weir_build_info{job=~"$job"}').allValue('.+'));
  let id = 0;
  for (const line of lines)
    for (const panel of line) builder.withPanel(panel.id(++id).span(GRID_WIDTH / line.length));
  return builder.build();
}

function choice(name: string, label: string, series: string): grafana.QueryVariableBuilder {
  return new grafana.QueryVariableBuilder(name)
    .label(label)
    .datasource(DATASOURCE)
    .query(`label_values(${series}, ${name})`)
    .refresh(grafana.VariableRefresh.OnTimeRangeChanged)
    .multi(true)
    .includeAll(true)
    .current({ text: 'All', value: '$__all' });
}
