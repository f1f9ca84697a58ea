{{- define "weir.env" -}}
{{- $media := .Values.media }}
{{- $http := .Values.http -}}
- name: WEIR_HTTP
  value: "{{ ternary "[::]" $http.address (eq $http.address "::") }}:{{ $http.port }}"
- name: WEIR_MEDIA_ADDRESS
  value: {{ $media.address | quote }}
- name: WEIR_MEDIA_PORTS
  value: "{{ $media.firstPort }}-{{ add $media.firstPort (include "weir.portCount" .) -1 }}"
{{- if eq $media.announce "nodeExternalIP" }}
- name: WEIR_CONFIG
  value: /run/weir/announce.json
{{- else if has $media.announce (list "hostIP" "podIP") }}
- name: WEIR_ANNOUNCE
  valueFrom:
    fieldRef: { fieldPath: status.{{ $media.announce }} }
{{- else }}
- name: WEIR_ANNOUNCE
  value: {{ $media.announce | quote }}
{{- end }}
{{- with include "weir.tcpPort" . }}
- name: WEIR_TCP_PORT
  value: {{ quote . }}
{{- else }}
- name: WEIR_TCP
  value: "false"
{{- end }}
{{- if (.Values.ng).enabled }}
- name: WEIR_NG
  value: "{{ ternary "[::]" $http.address (eq $http.address "::") }}:{{ .Values.ng.port }}"
- name: WEIR_NG_ALLOW
  value: {{ join "," .Values.ng.allow | quote }}
{{- end }}
{{- if (.Values.recordings).existingClaim }}
- name: WEIR_RECORDINGS
  value: /var/lib/weir-recordings
{{- end }}
- name: WEIR_WORKERS
  value: "{{ int .Values.workers }}"
- name: WEIR_DRAIN_TIMEOUT
  value: "{{ int .Values.drainTimeout }}"
- name: XDG_STATE_HOME
  value: /run/weir
{{- range splitList " " (include "weir.secretKeys" .) }}
- name: {{ include "weir.variable" . }}
  valueFrom:
    secretKeyRef: { name: {{ include "weir.authSecret" $ }}, key: {{ . }}, optional: {{ ne . "token" }} }
{{- end }}
{{- if include "weir.tlsSecret" . }}
- name: WEIR_TLS_CERT
  value: /run/tls/tls.crt
- name: WEIR_TLS_KEY
  value: /run/tls/tls.key
{{- if .Values.tls.caKey }}
- name: NODE_EXTRA_CA_CERTS
  value: /run/tls/{{ .Values.tls.caKey }}
{{- end }}
{{- end }}
{{- if or .Values.redis.url .Values.redis.existingSecret }}
- name: WEIR_STATE
  valueFrom:
    secretKeyRef: { name: {{ .Values.redis.existingSecret | default (include "weir.name" .) }}, key: url }
- name: POD_IP
  valueFrom:
    fieldRef: { fieldPath: status.podIP }
{{- $host := ternary "[$(POD_IP)]" "$(POD_IP)" (eq $http.address "::") }}
- name: WEIR_ADVERTISE
  value: {{ $http.advertise | default (printf "%s://%s:%d" (include "weir.scheme" .) $host (int $http.port)) | quote }}
{{- else }}
# The volume itself belongs to root, and Weir's folder must be its own.
- name: WEIR_STATE
  value: /run/weir/state
{{- end }}
{{- range $key, $value := .Values.settings }}
- name: {{ include "weir.variable" $key }}
  {{- if kindIs "slice" $value }}
  value: {{ join "," $value | quote }}
  {{- else if kindIs "string" $value }}
  value: {{ quote $value }}
  {{- else }}
  {{- /* Printed any other way, a million becomes 1e+06. */}}
  value: {{ toJson $value | quote }}
  {{- end }}
{{- end }}
{{- end }}
