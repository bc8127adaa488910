# Two instances on one slot: one streams, the other waits as a standby. See docs/deployment.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: hypertail
data:
  config.toml: |
    [postgresql]
    connection = "postgres://hypertail@timescaledb:5432/postgres"
    replicationslot.name = "hypertail"
    snapshot.initial = "initial_only"

    [timescaledb]
    hypertables.includes = ["public.*"]

    # Both instances must see the same state, so it is kept in the database.
    [statestorage]
    type = "postgres"

    [sink]
    type = "kafka"
    format = "debezium"
    kafka.brokers = ["kafka:9092"]

    [stats]
    port = 8081

    [logging]
    format = "json"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hypertail
  labels:
    app.kubernetes.io/name: hypertail
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: hypertail
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hypertail
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8081"
    spec:
      automountServiceAccountToken: false
      # Service links are variables such as POSTGRESQL_PORT, and variables set configuration keys.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: hypertail
      containers:
        - name: hypertail
          # Replace with the image that you built and pushed.
          image: hypertail:0.1.0
          env:
            - name: TIMESCALEDB_EVENT_STREAMER_CONFIG
              value: /etc/hypertail/config.toml
          envFrom:
            - secretRef: { name: hypertail }
          ports:
            - { name: metrics, containerPort: 8081 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # Not /readyz: a standby is never ready, so a rollout would wait for ever.
          readinessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/hypertail, readOnly: true }
      volumes:
        - name: config
          configMap: { name: hypertail }
---
apiVersion: v1
kind: Service
metadata:
  name: hypertail
  labels:
    app.kubernetes.io/name: hypertail
spec:
  # Headless and with every pod listed, so that Prometheus scrapes the standby and a stuck instance too.
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: hypertail
  ports:
    - { name: metrics, port: 8081, targetPort: metrics }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hypertail
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: hypertail
