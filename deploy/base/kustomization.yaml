# Build on this with an overlay such as ../example. docs/kubernetes.md says which Secrets to create.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - worker.yaml
  - dashboard.yaml
labels:
  - pairs:
      app.kubernetes.io/name: eci-stream
images:
  - name: eci-stream
    newTag: 0.2.0
# Their names end in a hash of their content, so a change of settings replaces the pods.
configMapGenerator:
  - name: eci-settings
    files: [eci.toml]
  - name: eci-worker
    literals:
      - ECI_BROKERS=kafka:9092
      - ECI_LOG_FORMAT=json
