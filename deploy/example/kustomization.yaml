# Copy this folder, and put in your own image, brokers and names.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: eci
resources:
  - ../base
images:
  - name: eci-stream
    newName: registry.example/eci-stream
configMapGenerator:
  - name: eci-settings
    behavior: replace
    files: [eci.toml]
  # How the worker reaches Kafka. The files are keys of the Secret eci-worker.
  - name: eci-worker
    behavior: merge
    literals:
      - ECI_BROKERS=kafka-1.example:9093,kafka-2.example:9093
      - ECI_SECURITY_PROTOCOL=SASL_SSL
      - ECI_SASL_MECHANISM=SCRAM-SHA-512
      - ECI_SASL_USERNAME=eci
      - ECI_SASL_PASSWORD_FILE=/run/secrets/eci/sasl-password
patches:
  # The name under which your proxy serves the dashboard.
  - target: {kind: Deployment, name: eci-dashboard}
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/args/-
        value: --allow-host=intervals.example
