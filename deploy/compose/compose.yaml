# TimescaleDB, Kafka, NATS and Hypertail on one machine, for trying things out. See docs/deployment.md.
name: hypertail

x-hypertail: &hypertail
  build: ../..
  environment:
    TIMESCALEDB_EVENT_STREAMER_CONFIG: /etc/hypertail/config.toml
    POSTGRESQL_PASSWORD: ${POSTGRES_PASSWORD:-hypertail}
    SINK_TYPE: ${SINK:-kafka}
  volumes:
    - ./hypertail.toml:/etc/hypertail/config.toml:ro
  read_only: true

services:
  timescaledb:
    image: timescale/timescaledb:2.29.2-pg17
    command: [postgres, -c, wal_level=logical, -c, max_slot_wal_keep_size=10GB]
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-hypertail}
    ports: ["127.0.0.1:5432:5432"]
    volumes:
      - timescaledb:/var/lib/postgresql/data
      - ./schema.sql:/docker-entrypoint-initdb.d/100-schema.sql:ro
    healthcheck:
      # Over TCP, because the server that runs the first-start scripts listens on the socket only.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres]
      interval: 2s
      retries: 60

  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://localhost:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:19092"]
      interval: 10s
      retries: 12

  nats:
    image: nats:2.11-alpine
    command: [--jetstream, --store_dir=/data, --http_port=8222]
    ports: ["127.0.0.1:4222:4222"]
    volumes: ["nats:/data"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
      interval: 2s
      retries: 30

  setup:
    <<: *hypertail
    command: [setup, --apply]
    healthcheck: { disable: true }
    depends_on:
      timescaledb: { condition: service_healthy }

  hypertail:
    <<: *hypertail
    restart: unless-stopped
    stop_grace_period: 15s
    ports: ["127.0.0.1:8081:8081"]
    depends_on:
      setup: { condition: service_completed_successfully }
      kafka: { condition: service_healthy }
      nats: { condition: service_healthy }

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [monitoring]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.1.0
    profiles: [monitoring]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboard.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/dashboard.json:/etc/grafana/dashboard.json:ro
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro

volumes:
  timescaledb:
  kafka:
  nats:
