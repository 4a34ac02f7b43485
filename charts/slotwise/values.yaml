# One image holds the operator and the node. New clusters use it too, unless they set spec.image.
image:
  repository: localhost/slotwise
  tag: "" # default: the chart's appVersion
  pullPolicy: IfNotPresent # of the operator's own pods
imagePullSecrets: []

# Operator pods. One leads; the others wait to take over.
replicas: 1
# The namespaces whose RedisClusters are managed. Empty means all of them.
watchNamespaces: []
logLevel: info

crds:
  # Installs and upgrades the RedisCluster CRD. Uninstalling never deletes it.
  # Turn this off in every release but one.
  install: true

resources:
  requests: {cpu: 20m, memory: 64Mi}
  limits: {memory: 256Mi}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
podLabels: {}
podAnnotations: {}
nodeSelector: {}
# Kubernetes would wait five minutes before it replaces an operator whose host is lost.
tolerations:
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
  - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
affinity: {}
priorityClassName: ""

# For prometheus-operator: scrapes the operator and every cluster's pods.
podMonitor:
  enabled: false
  interval: 15s
  labels: {} # those that your Prometheus selects PodMonitors by

# For prometheus-operator: the alerts in rules/alerts.yaml.
prometheusRule:
  enabled: false
  labels: {}

# ConfigMaps that Grafana's sidecar turns into dashboards.
dashboards:
  enabled: true
  namespace: "" # default: the release's
  labels: {grafana_dashboard: "1"}
  annotations: {}
