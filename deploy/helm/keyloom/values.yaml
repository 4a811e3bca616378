# No image is published: build deploy/Dockerfile and push it where your cluster can pull it.
image:
  repository: keyloom
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Independent pods, each with a part of the keys. More than one puts twemproxy in front.
pods: 1

# The server runs a shard for each core of the CPU limit and sets maxmemory from the memory limit.
resources:
  requests: {cpu: 2, memory: 1Gi}
  limits: {cpu: 2, memory: 1Gi}

# Any server setting by name, except those that the chart sets from its other values.
settings:
  maxmemory-policy: allkeys-lru
  log-format: json

auth:
  enabled: true
  # Generated at the first install when both this and existingSecret are empty.
  password: ""
  # A Secret of your own with the key `password`.
  existingSecret: ""

# Snapshots on a volume, so that a pod restarts with its keys.
persistence:
  enabled: false
  save: "300 1"
  size: 4Gi
  storageClass: ""

# RuntimeDefault refuses io_uring on current runtimes, so the server uses epoll. To allow io_uring,
# use {type: Localhost, localhostProfile: FILE} with a profile that permits it, or {type: Unconfined}.
seccompProfile:
  type: RuntimeDefault

# Must cover the last snapshot.
terminationGracePeriodSeconds: 120

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

networkPolicy:
  enabled: false
  # NetworkPolicy peers that may reach the cache, and those that may scrape its metrics.
  clients:
    - podSelector: {}
  scrapers:
    - namespaceSelector: {}

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

proxy:
  image:
    repository: keyloom-proxy
    tag: ""
    pullPolicy: IfNotPresent
  replicas: 2
  timeoutMilliseconds: 1000
  resources:
    requests: {cpu: 500m, memory: 128Mi}
    limits: {memory: 512Mi}

# A Job that puts load on the cache. It overwrites the keys that it uses.
loadgen:
  enabled: false
  args: ["--duration", "60"]
  resources:
    requests: {cpu: 1, memory: 128Mi}
    limits: {memory: 512Mi}

podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
