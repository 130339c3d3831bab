apiVersion: apps/v1
kind: Deployment
metadata:
  name: eci-worker
  labels: &worker
    app.kubernetes.io/name: eci-stream
    app.kubernetes.io/component: worker
spec:
  replicas: 2
  selector:
    matchLabels: *worker
  # The old pod works until the new one is ready.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  minReadySeconds: 10
  template:
    metadata:
      labels: *worker
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
        prometheus.io/path: /metrics
    spec:
      automountServiceAccountToken: false
      # A Service named eci-metrics would otherwise set ECI_METRICS_PORT.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *worker
      containers:
        - name: worker
          image: eci-stream
          args: [worker]
          envFrom:
            - configMapRef: {name: eci-worker}
          env:
            - {name: ECI_CONFIG, value: /etc/eci/eci.toml}
            - {name: ECI_DATABASE_URL_FILE, value: /run/secrets/eci/database-url}
            - {name: ECI_METRICS_HOST, value: 0.0.0.0}
            - {name: ECI_METRICS_PORT, value: "9464"}
          ports:
            - {name: metrics, containerPort: 9464}
          # Not /readyz: waiting for Kafka, Postgres or the compiler is no reason for a restart.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 24
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 3
          resources:
            requests: {cpu: 500m, memory: 1Gi, ephemeral-storage: 128Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: settings, mountPath: /etc/eci, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/eci, readOnly: true}
            - {name: compiled, mountPath: /var/cache/eci}
      volumes:
        - name: settings
          configMap: {name: eci-settings}
        - name: secrets
          secret: {secretName: eci-worker, defaultMode: 0440}
        - name: compiled
          emptyDir: {sizeLimit: 64Mi}
---
# Lists the workers for a ServiceMonitor. One that is not ready has the metrics that matter most.
apiVersion: v1
kind: Service
metadata:
  name: eci-worker
  labels: &worker
    app.kubernetes.io/name: eci-stream
    app.kubernetes.io/component: worker
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: *worker
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: eci-worker
  labels: &worker
    app.kubernetes.io/name: eci-stream
    app.kubernetes.io/component: worker
spec:
  maxUnavailable: 1
  # No worker is ready while Postgres is away, and that must not hold up a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: *worker
