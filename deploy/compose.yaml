# Weir with Redis, Prometheus and Grafana on one host. docs/deployment.md explains the variables.
name: weir

services:
  weir:
    build: { context: .., dockerfile: deploy/Dockerfile }
    hostname: weir
    environment:
      WEIR_TOKEN: ${WEIR_TOKEN:?set it to a long random string}
      WEIR_ANNOUNCE: ${WEIR_ANNOUNCE:?set it to the IP address at which endpoints reach this host}
      WEIR_MEDIA_PORTS: ${WEIR_MEDIA_PORTS:-20000-20099}
      WEIR_TCP_PORT: ${WEIR_TCP_PORT:-20000}
      WEIR_RECORDINGS: /var/lib/weir-recordings
      WEIR_WORKERS: ${WEIR_WORKERS:-}
      WEIR_STATE: redis://:${REDIS_PASSWORD:?set it to a long random string of letters and digits}@redis:6379
      WEIR_STATE_SECRET: ${WEIR_STATE_SECRET:?set it to a long random string}
      # Where other nodes on this Redis would reach this one.
      WEIR_ADVERTISE: ${WEIR_ADVERTISE:-http://weir:8080}
      WEIR_DRAIN_TIMEOUT: 300
      # Optional. Weir takes an empty variable as unset.
      WEIR_READ_TOKEN: ${WEIR_READ_TOKEN:-}
      WEIR_JOIN_SECRET: ${WEIR_JOIN_SECRET:-}
      WEIR_WEBHOOK: ${WEIR_WEBHOOK:-}
      WEIR_WEBHOOK_SECRET: ${WEIR_WEBHOOK_SECRET:-}
      WEIR_ICE_SERVERS: ${WEIR_ICE_SERVERS:-}
      WEIR_TURN_SECRET: ${WEIR_TURN_SECRET:-}
      WEIR_FALLBACK_TOKEN: ${WEIR_FALLBACK_TOKEN:-}
      WEIR_FALLBACK_STATE_SECRET: ${WEIR_FALLBACK_STATE_SECRET:-}
      WEIR_FALLBACK_JOIN_SECRET: ${WEIR_FALLBACK_JOIN_SECRET:-}
    ports:
      - 127.0.0.1:8080:8080
      # SDP carries port numbers, so they must be the same on both sides.
      - ${WEIR_MEDIA_PORTS:-20000-20099}:${WEIR_MEDIA_PORTS:-20000-20099}/udp
      - ${WEIR_TCP_PORT:-20000}:${WEIR_TCP_PORT:-20000}/tcp
    # Even with Redis, secure legs need a small local file to survive a restart.
    volumes: ["weir:/var/lib/weir", "recordings:/var/lib/weir-recordings"]
    depends_on:
      redis: { condition: service_healthy }
    stop_grace_period: 315s
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  redis:
    image: redis:7.4
    # A write that Redis forgot could let an SRTP index be used twice.
    command: [--appendonly, "yes", --appendfsync, always, --requirepass, "${REDIS_PASSWORD}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD}
    healthcheck:
      test: redis-cli ping | grep -q PONG
      interval: 2s
      retries: 30
    volumes: ["redis:/data"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    secrets: [weir-token]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it to the password for the user admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/weir-fleet.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

secrets:
  # Prometheus gets the read token if there is one, and otherwise the token.
  weir-token:
    environment: WEIR_${WEIR_READ_TOKEN:+READ_}TOKEN

volumes:
  weir: {}
  recordings: {}
  redis: {}
  prometheus: {}
  grafana: {}
