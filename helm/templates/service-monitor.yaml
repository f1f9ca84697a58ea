{{- if .Values.serviceMonitor.enabled }}
{{- /* A Secret that the chart did not make may have no read token. */}}
{{- $key := .Values.serviceMonitor.tokenKey | default (ternary "readToken" "token" (empty .Values.auth.existingSecret)) -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels: {{- include "weir.selector" . | nindent 6 }}
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
      authorization:
        type: Bearer
        credentials: { name: {{ include "weir.authSecret" . }}, key: {{ $key }} }
      {{- with include "weir.tlsSecret" . }}
      scheme: https
      tlsConfig:
        serverName: {{ quote $.Values.tls.serverName }}
        {{- if $.Values.tls.caKey }}
        ca:
          secret: { name: {{ quote . }}, key: {{ quote $.Values.tls.caKey }} }
        {{- end }}
      {{- end }}
{{- end }}
