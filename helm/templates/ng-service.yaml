{{- if (.Values.ng).enabled -}}
# The ng protocol has no authentication, so it stays inside the cluster, whatever the type of the other Service.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "weir.name" . | trunc 60 | trimSuffix "-" }}-ng
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "weir.labels" . | nindent 4 }}
spec:
  selector: {{- include "weir.selector" . | nindent 4 }}
  ports:
    - { name: ng, protocol: UDP, port: {{ .Values.ng.port }}, targetPort: ng }
{{- end }}
