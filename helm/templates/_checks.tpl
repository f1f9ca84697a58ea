{{/* What the schema cannot say, as it spans several values. */}}
{{- define "weir.check" -}}
{{- $ports := include "weir.portCount" . | int }}
{{- $several := or .Values.autoscaling.enabled (gt (int .Values.replicas) 1) }}
{{- if and $several (not (or .Values.redis.url .Values.redis.existingSecret)) }}
  {{- fail "Several replicas need redis.url or redis.existingSecret, or each would know only its own rooms." }}
{{- end }}
{{- if and $several (not (has .Values.media.announce (list "hostIP" "podIP" "nodeExternalIP"))) }}
  {{- fail "Several replicas cannot share one address in media.announce. Use hostIP, podIP or nodeExternalIP." }}
{{- end }}
{{- if lt $ports (int .Values.workers) }}
  {{- fail "media.ports must hold a shared port for each of the workers." }}
{{- end }}
{{- if gt (add .Values.media.firstPort $ports) 65536 }}
  {{- fail "media.firstPort and media.ports reach beyond port 65535." }}
{{- end }}
{{- if and (gt $ports 256) (not .Values.hostNetwork) (ne .Values.media.announce "podIP") }}
  {{- fail "media.ports would need over 256 hostPorts. Use hostNetwork for a wide range." }}
{{- end }}
{{- if .Values.autoscaling.enabled }}
  {{- if gt (int .Values.autoscaling.minReplicas) (int .Values.autoscaling.maxReplicas) }}
    {{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas." }}
  {{- end }}
  {{- if not (dig "requests" "cpu" "" .Values.resources) }}
    {{- fail "Autoscaling needs resources.requests.cpu." }}
  {{- end }}
{{- end }}
{{- if eq (include "weir.tcpPort" . | int) (int .Values.http.port) }}
  {{- fail "The port for ICE over TCP is also http.port. Change media.tcpPort." }}
{{- end }}
{{- if eq (include "weir.tcpPort" .) "1023" }}
  {{- fail "The port below media.firstPort is privileged. Set media.tcpPort." }}
{{- end }}
{{- if and (.Values.ng).enabled (not (.Values.ng).allow) }}
  {{- fail "ng.enabled needs ng.allow, as the protocol has no authentication." }}
{{- end }}
{{- if and .Values.settings.webhook (not (or .Values.auth.webhookSecret .Values.auth.existingSecret)) }}
  {{- fail "settings.webhook needs auth.webhookSecret." }}
{{- end }}
{{- if and (include "weir.tlsSecret" .) .Values.serviceMonitor.enabled (not (.Values.tls).serverName) }}
  {{- fail "The ServiceMonitor needs tls.serverName, as it reaches pods by their addresses." }}
{{- end }}
{{- $own := list "http" "advertise" "mediaAddress" "mediaPorts" "announce" "workers" "state" "drainTimeout" "config" "tlsCert" "tlsKey" "tcp" "tcpPort" "ng" "ngAllow" "recordings" }}
{{- range concat $own (splitList " " (include "weir.secretKeys" .)) }}
  {{- if hasKey $.Values.settings . }}
    {{- fail (printf "settings.%s is set by the chart, from values of its own." .) }}
  {{- end }}
{{- end }}
{{- end }}
