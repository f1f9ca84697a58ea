{{- $ownUrl := and .Values.redis.url (not .Values.redis.existingSecret) }}
{{- if or $ownUrl (not .Values.auth.existingSecret) -}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
type: Opaque
data:
  {{- if not .Values.auth.existingSecret }}
  {{- $installed := (lookup "v1" "Secret" .Release.Namespace (include "weir.name" .)).data | default dict }}
  {{- range $key := splitList " " (include "weir.secretKeys" .) }}
  {{- $value := get $.Values.auth $key | b64enc }}
  {{- if has $key (list "token" "readToken" "stateSecret") }}
  {{- $value = $value | default (get $installed $key) | default (randAlphaNum 40 | b64enc) }}
  {{- end }}
  {{- with $value }}
  {{ $key }}: {{ quote . }}
  {{- end }}
  {{- end }}
  {{- end }}
  {{- if $ownUrl }}
  url: {{ b64enc .Values.redis.url | quote }}
  {{- end }}
{{- end }}
