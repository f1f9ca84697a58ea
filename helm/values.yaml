image:
  # Build deploy/Dockerfile, and push it to a registry of your own.
  repository: weir
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# More than one needs Redis.
replicas: 1
# Media threads in each pod. Request a core for each.
workers: 2
# Seconds for which calls may go on once a pod is told to stop.
drainTimeout: 300
# Set it if a node is free for one more pod, or is added on demand. An upgrade then has each new pod ready before
# an old one drains. With media.announce: podIP and no hostNetwork, it always does.
spareNode: false

# Uses the node's network, for a wide range of ports and no NAT. Without it, each media port is a hostPort,
# unless media.announce is podIP.
hostNetwork: false

media:
  # The address in SDP: hostIP, podIP, nodeExternalIP, or an IP address for a single replica.
  announce: hostIP
  # '::' for IPv6.
  address: 0.0.0.0
  firstPort: 20000
  # How many ports. Default (0): 10,000 with hostNetwork, and otherwise just the workers' shared ports,
  # with eight more for each worker if there is Redis, for cascades.
  ports: 0
  # ICE over TCP, for browsers whose network blocks UDP. Default port (0): the one below firstPort.
  tcp: true
  tcpPort: 0

http:
  # '::' for IPv6.
  address: 0.0.0.0
  port: 8080
  # The URL at which other pods reach this one. $(POD_IP) is filled in. Default: its address and port.
  advertise: ""

auth:
  # Each of these three is made up if it is empty, and then kept.
  token: ""
  readToken: ""
  stateSecret: ""
  # For JWTs, settings.webhook and the TURN servers of settings.iceServers.
  joinSecret: ""
  webhookSecret: ""
  turnSecret: ""
  # Also accepted while a secret is being replaced. See docs/access.md.
  fallbackToken: ""
  fallbackStateSecret: ""
  fallbackJoinSecret: ""
  # Instead: a Secret with the key "token" and any of the others above.
  existingSecret: ""

tls:
  # A Secret of type kubernetes.io/tls, to serve HTTPS. Pods take a renewed certificate with no restart.
  existingSecret: ""
  # A name in the certificate, which the ServiceMonitor verifies.
  serverName: ""
  # For a private authority: the key of its certificate in that Secret, such as ca.crt.
  caKey: ""

# Without Redis, calls survive a restart of the container, but end with the pod.
redis:
  # redis://, rediss:// or redis+sentinel://. See docs/redis.md.
  url: ""
  # Instead: a Secret with the key "url".
  existingSecret: ""

recordings:
  # A PersistentVolumeClaim to record onto. With several pods, it must be ReadWriteMany.
  existingClaim: ""

# The ng protocol for a SIP proxy, on a Service of its own inside the cluster.
ng:
  enabled: false
  port: 2223
  # The addresses or CIDR blocks of the proxies. Whoever may send to this port controls calls.
  allow: []

# Any other keys of docs/configuration.md, such as {logLevel: debug, denyDestinations: [10.0.0.0/8]}.
settings: {}

service:
  type: ClusterIP
  port: 8080
  annotations: {}

resources:
  # No CPU limit: a throttled worker delays every packet.
  requests: { cpu: 2, memory: 512Mi }
  limits: { memory: 2Gi }

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # Percent of the requested CPU. Calls stay where they began, so leave them room to grow.
  targetCpu: 60

disruptionBudget:
  enabled: true
  maxUnavailable: 1

# These two need the Prometheus Operator. The labels are for its selectors.
serviceMonitor:
  enabled: false
  interval: 15s
  # The key of the token to scrape with. Default: readToken, or token with auth.existingSecret.
  tokenKey: ""
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's dashboard sidecar.
dashboards:
  enabled: false
  labels: { grafana_dashboard: "1" }

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []
