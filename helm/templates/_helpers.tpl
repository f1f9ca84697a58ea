{{- define "weir.name" -}}
{{- ternary .Release.Name (printf "%s-weir" .Release.Name) (contains "weir" .Release.Name) | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{- define "weir.selector" -}}
app.kubernetes.io/name: weir
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "weir.labels" -}}
{{ include "weir.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Ends in the labels, so that more can follow. */}}
{{- define "weir.metadata" -}}
name: {{ include "weir.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "weir.labels" . | nindent 2 }}
{{- end }}

{{- define "weir.authSecret" -}}
{{ .Values.auth.existingSecret | default (include "weir.name" .) }}
{{- end }}

{{/* The keys of the auth Secret, each named after the setting that it holds. */}}
{{- define "weir.secretKeys" -}}
token readToken stateSecret joinSecret webhookSecret turnSecret fallbackToken fallbackStateSecret fallbackJoinSecret
{{- end }}

{{- define "weir.variable" -}}
WEIR_{{ regexReplaceAll "[A-Z]" . "_$0" | upper }}
{{- end }}

{{/* The Secret of the certificate, if any. `helm upgrade --reuse-values` from an older chart brings no `tls`. */}}
{{- define "weir.tlsSecret" -}}
{{ (.Values.tls).existingSecret | default "" }}
{{- end }}

{{- define "weir.scheme" -}}
{{ if include "weir.tlsSecret" . }}https{{ else }}http{{ end }}
{{- end }}

{{/*
The port for ICE over TCP, or nothing if that is off. Its default is not Weir's own, the first media port: Helm 3 and
`kubectl apply` tell a container's ports apart by number alone, and would silently leave it out of an upgrade.
*/}}
{{- define "weir.tcpPort" -}}
{{ if dig "tcp" true .Values.media }}{{ .Values.media.tcpPort | default (sub .Values.media.firstPort 1) | int }}{{ end }}
{{- end }}

{{- define "weir.portCount" -}}
{{- $few := .Values.workers }}
{{- /* Each trunk of a cascade takes a port of its own. */}}
{{- if or .Values.redis.url .Values.redis.existingSecret }}{{ $few = min 256 (mul $few 9) }}{{ end }}
{{- .Values.media.ports | default (ternary 10000 $few .Values.hostNetwork) | int }}
{{- end }}

{{- define "weir.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
resources: {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}
