# cuda shares GPU memory over NVLink. host shares ordinary memory, for clusters with no GPUs.
backend: cuda

# Namespaces whose pods may share. Empty means the release's own. A member can use every
# linked GPU of its node, so list only namespaces that you trust with that: docs/security.md.
allowedNamespaces: []

# No image is published. Build one with `make image` and push it where your nodes can pull.
image:
  repository: ema
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent
  # Member pods pull the image too, so these Secrets must exist in their namespaces as well.
  pullSecrets: []

gpu:
  # The resource by which pods get their own GPU.
  resource: nvidia.com/gpu
  # The folder on the node that holds dev/nvidia0. The GPU Operator's driver container
  # uses /run/nvidia/driver.
  driverRoot: /

operator:
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

webhook:
  replicas: 2
  # While no replica answers, Ignore starts annotated pods unshared, with an Event, and Fail
  # makes them wait. Choose Fail if all replicas reboot with the members, as on a single node.
  failurePolicy: Ignore
  # By default Helm makes a certificate and keeps it across upgrades. Tools that only run
  # `helm template` cannot keep it: give them a kubernetes.io/tls Secret and its CA, as PEM.
  tls:
    secretName: ""
    caBundle: ""
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 256Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# The DaemonSet: the device plugin and the broker.
node:
  # How many members a node can hold.
  maxMembers: 16
  # The kubelet's folders, as the node sees them.
  devicePluginsPath: /var/lib/kubelet/device-plugins
  podResourcesPath: /var/lib/kubelet/pod-resources
  # Where EMA keeps a folder for each member. Change it only while no member runs.
  statePath: /run/ema
  # The runtime that provides NVML, if it is not the node's default. Often "nvidia".
  runtimeClassName: ""
  resources: # for each of the two containers
    requests: {cpu: 20m, memory: 96Mi}
    limits: {memory: 256Mi}
  nodeSelector: {}
  tolerations:
    - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
  # After a reboot the plugin has to start before the members can.
  priorityClassName: system-node-critical

monitoring:
  # These two need the Prometheus Operator's CRDs.
  podMonitor: false
  alerts: false
  # A ConfigMap with the label that Grafana's sidecar looks for.
  dashboard: false
  # For all three, such as the `release` label by which a Prometheus selects its own.
  labels: {}
