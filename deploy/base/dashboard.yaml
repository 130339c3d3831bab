apiVersion: apps/v1
kind: Deployment
metadata:
  name: eci-dashboard
  labels: &dashboard
    app.kubernetes.io/name: eci-stream
    app.kubernetes.io/component: dashboard
spec:
  replicas: 2
  selector:
    matchLabels: *dashboard
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels: *dashboard
    spec:
      automountServiceAccountToken: false
      # A Service named eci-metrics would otherwise set ECI_METRICS_PORT.
      enableServiceLinks: false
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
            matchLabels: *dashboard
      containers:
        - name: dashboard
          image: eci-stream
          args:
            - dashboard
            - --host=0.0.0.0
            - --port=8000
            - --allow-host=eci-dashboard
            - --allow-host=eci-dashboard.$(NAMESPACE)
            - --allow-host=eci-dashboard.$(NAMESPACE).svc
            - --allow-host=eci-dashboard.$(NAMESPACE).svc.cluster.local
          env:
            - {name: ECI_CONFIG, value: /etc/eci/eci.toml}
            - {name: ECI_DATABASE_URL_FILE, value: /run/secrets/eci/database-url}
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 24
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 3
          lifecycle:
            # Requests still come for a moment after a pod has left the Service.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: settings, mountPath: /etc/eci, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/eci, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: eci-settings}
        - name: secrets
          secret: {secretName: eci-dashboard, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata:
  name: eci-dashboard
  labels: &dashboard
    app.kubernetes.io/name: eci-stream
    app.kubernetes.io/component: dashboard
spec:
  selector: *dashboard
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: eci-dashboard
  labels: &dashboard
    app.kubernetes.io/name: eci-stream
    app.kubernetes.io/component: dashboard
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: *dashboard
---
# The dashboard has no login, so only pods with this label, in any namespace, may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: eci-dashboard
  labels: &dashboard
    app.kubernetes.io/name: eci-stream
    app.kubernetes.io/component: dashboard
spec:
  podSelector:
    matchLabels: *dashboard
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {eci-dashboard-client: "true"}
      ports:
        - port: http
