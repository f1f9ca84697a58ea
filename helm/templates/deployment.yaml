{{- include "weir.check" . }}
{{- $external := eq .Values.media.announce "nodeExternalIP" }}
{{- $scheme := include "weir.scheme" . | upper }}
{{- /*
Kubernetes resets a Deployment to one pod when `replicas` is taken out of it. So a release that turns autoscaling on
carries the live number from then on, and an annotation says so. One that was installed with autoscaling never sets it.
*/}}
{{- $carried := 0 }}
{{- if .Values.autoscaling.enabled }}
  {{- $live := lookup "apps/v1" "Deployment" .Release.Namespace (include "weir.name" .) }}
  {{- $scaler := lookup "autoscaling/v2" "HorizontalPodAutoscaler" .Release.Namespace (include "weir.name" .) }}
  {{- if and $live (or (not $scaler) (dig "metadata" "annotations" "weir/replicas" "" $live)) }}
    {{- $carried = $live.spec.replicas | default .Values.autoscaling.minReplicas }}
  {{- end }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
  {{- if $carried }}
  annotations: { weir/replicas: carried }
  {{- end }}
spec:
  {{- if $carried }}
  replicas: {{ $carried }}
  {{- else if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "weir.selector" . | nindent 6 }}
  strategy:
    {{- if or .Values.redis.url .Values.redis.existingSecret }}
    # A new pod is ready before an old one drains, if there is sure to be a place for it. A pod that holds its
    # node's ports needs a spare node for that, and would otherwise wait for ever.
    # With a fixed address there is no surge, because both pods would have the same node id.
    type: RollingUpdate
    rollingUpdate:
      {{- $surges := has .Values.media.announce (list "hostIP" "podIP" "nodeExternalIP") }}
      {{- $fits := or .Values.spareNode (and (eq .Values.media.announce "podIP") (not .Values.hostNetwork)) }}
      maxSurge: {{ ternary 1 0 $surges }}
      maxUnavailable: {{ if and $surges $fits }}0{{ else }}1{{ end }}
    {{- else }}
    type: Recreate
    {{- end }}
  template:
    metadata:
      labels:
        {{- include "weir.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations:
        checksum/secrets: {{ list .Values.auth .Values.redis | toJson | sha256sum | quote }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      {{- if .Values.hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      # SIGTERM starts the drain. The margin is for the last BYEs.
      terminationGracePeriodSeconds: {{ add .Values.drainTimeout 15 }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        {{- if (.Values.recordings).existingClaim }}
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        {{- end }}
        seccompProfile: { type: RuntimeDefault }
      {{- if $external }}
      serviceAccountName: {{ include "weir.name" . }}
      initContainers:
        - name: announce
          {{- include "weir.container" . | nindent 10 }}
          command: [node, --input-type=module, --eval]
          args:
            - |
              {{- .Files.Get "files/announce.mjs" | trim | nindent 14 }}
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
            - { name: MEDIA_ADDRESS, value: {{ .Values.media.address | quote }} }
            - { name: NODE_EXTRA_CA_CERTS, value: /run/kubernetes/ca.crt }
            - { name: TOKEN_FILE, value: /run/kubernetes/token }
            - { name: OUTPUT_FILE, value: /run/weir/announce.json }
          volumeMounts:
            - { name: run, mountPath: /run/weir }
            - { name: kubernetes, mountPath: /run/kubernetes, readOnly: true }
      {{- end }}
      containers:
        - name: weir
          {{- include "weir.container" . | nindent 10 }}
          args: [serve]
          env:
            {{- include "weir.env" . | nindent 12 }}
          ports:
            - { name: http, containerPort: {{ .Values.http.port }} }
            {{- /* On the node's network the shared ports are enough to keep two pods apart. */}}
            {{- $mapped := and (not .Values.hostNetwork) (ne .Values.media.announce "podIP") }}
            {{- range until (ternary (include "weir.portCount" .) .Values.workers $mapped | int) }}
            - name: media-{{ . }}
              protocol: UDP
              containerPort: {{ add $.Values.media.firstPort . }}
              {{- if $mapped }}
              hostPort: {{ add $.Values.media.firstPort . }}
              {{- end }}
            {{- end }}
            {{- with include "weir.tcpPort" . }}
            - name: media-tcp
              protocol: TCP
              containerPort: {{ . }}
              {{- if $mapped }}
              hostPort: {{ . }}
              {{- end }}
            {{- end }}
            {{- if (.Values.ng).enabled }}
            - { name: ng, protocol: UDP, containerPort: {{ .Values.ng.port }} }
            {{- end }}
          startupProbe:
            httpGet: { path: /healthz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 120
          # Patient, because media flows on while the control thread is busy.
          livenessProbe:
            httpGet: { path: /healthz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          volumeMounts:
            - { name: run, mountPath: /run/weir }
            {{- if include "weir.tlsSecret" . }}
            - { name: tls, mountPath: /run/tls, readOnly: true }
            {{- end }}
            {{- if (.Values.recordings).existingClaim }}
            - { name: recordings, mountPath: /var/lib/weir-recordings }
            {{- end }}
      volumes:
        - { name: run, emptyDir: {} }
        {{- with (.Values.recordings).existingClaim }}
        - { name: recordings, persistentVolumeClaim: { claimName: {{ quote . }} } }
        {{- end }}
        {{- with include "weir.tlsSecret" . }}
        - { name: tls, secret: { secretName: {{ quote . }} } }
        {{- end }}
        {{- if $external }}
        # Only the init container can speak to Kubernetes.
        - name: kubernetes
          projected:
            sources:
              - serviceAccountToken: { path: token, expirationSeconds: 600 }
              - configMap: { name: kube-root-ca.crt }
        {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range $key := list "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with get $.Values $key }}{{ dict $key . | toYaml | nindent 6 }}{{ end }}
      {{- end }}
