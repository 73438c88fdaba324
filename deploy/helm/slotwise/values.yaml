# docs/guides/kubernetes.md has the steps. The release's name is the pool's name.

# Build it with the repository's Dockerfile, and push it to a registry of yours.
image: ""
imagePullPolicy: IfNotPresent
imagePullSecrets: []

kubernetes:
  # Where the workloads are. With none, the release's own namespace.
  namespaces: []
  resource: nvidia.com/gpu
  # The labels of the pool's nodes. With none, every node that has the resource.
  nodes: {}

# Further keys of the edge file, such as `defaults`, `choices` or `clients`.
edge: {}

# A Secret with the keys agent-token, reader-token and operator-token, and api-keys if you want
# any. With none, the chart makes one. Argo CD needs yours, since it would make new tokens each time.
existingSecret: ""

agent:
  # One is active, and the rest stand by.
  replicas: 2
  # For how long an agent that is replaced may finish its requests.
  terminationGracePeriodSeconds: 600
  serviceType: ClusterIP
  # More ports for the Service, for workloads with a `listen` of their own. Example: {postgres: 5432}
  ports: {}
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  env: []
  volumes: []
  volumeMounts: []
  nodeSelector: {}
  tolerations: []

controller:
  # Turn it off if `edge.controllers` names those of a fleet.
  enabled: true
  # For what it learns. With no class, the cluster's default.
  storage: 1Gi
  storageClassName: null
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  nodeSelector: {}
  tolerations: []

# The agents' pods always have the prometheus.io annotations. This is for the Prometheus Operator.
podMonitor:
  enabled: false
  labels: {}
  # For agents that have a certificate, such as {serverName: ..., ca: ...}.
  tlsConfig: {}
