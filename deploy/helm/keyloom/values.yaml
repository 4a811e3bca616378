# No image is published: build deploy/Dockerfile and push it where your cluster can pull it.
image:
  repository: keyloom
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Independent pods, each with a part of the keys. More than one puts twemproxy in front.
pods: 1

# Pods with the same keys: a primary and its replicas. More than one adds three Sentinels, which
# replace a lost primary, and puts HAProxy in front. It cannot be combined with `pods`.
replicas: 1

# Redis Cluster, for cluster clients. It cannot be combined with `pods` or `replicas`, or switched on
# a live release. Every pod gets a volume of `persistence.size`, with or without snapshots on it.
cluster:
  # 3 or more switches it on. An upgrade moves slots to new primaries, and off those that go.
  primaries: 0
  # For each primary.
  replicas: 1
  # How long a node may be silent before it is replaced.
  nodeTimeoutMilliseconds: 5000
  # Runs `valkey-cli --cluster` at each install and upgrade.
  job:
    image:
      repository: docker.io/valkey/valkey
      tag: "9.1"
      pullPolicy: IfNotPresent
    # For any one step, such as a pod's start or a replica's sync.
    waitSeconds: 600
    resources:
      requests: {cpu: 100m, memory: 32Mi}
      limits: {memory: 128Mi}

# With `replicas` or `cluster`, pods of one kind prefer different nodes and zones. This makes the
# nodes a must.
requireSeparateNodes: false

# The server runs a shard for each core of the CPU limit and sets maxmemory from the memory limit.
# Here and below, a request above its limit is lowered to it.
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

tls:
  # A Secret with `tls.crt`, `tls.key` and the authority. Naming one makes every connection use TLS.
  existingSecret: ""
  # The authority's key in it; `tls.crt` for a self-signed certificate.
  authorityKey: ca.crt

# Snapshots on a volume, so that a pod restarts with its keys.
persistence:
  enabled: false
  save: "300 1"
  # Also logs every write, so that a crash loses about a second at most.
  appendOnly: false
  size: 4Gi
  storageClass: ""

# RuntimeDefault refuses io_uring on current runtimes, so the server uses epoll. To allow io_uring,
# use {type: Localhost, localhostProfile: FILE} with a profile that permits it, or {type: Unconfined}.
seccompProfile:
  type: RuntimeDefault

# Must cover a primary's handover, of up to 30 seconds, and the last snapshot.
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

# Used when `replicas` is above 1.
sentinel:
  image:
    repository: docker.io/valkey/valkey
    tag: "9.1"
    pullPolicy: IfNotPresent
  # How long a primary may be silent before it is replaced.
  downAfterMilliseconds: 3000
  failoverTimeoutMilliseconds: 15000
  # How often to look for a renewed certificate. Images before Valkey 9.1 need 0.
  tlsReloadSeconds: 5
  resources:
    requests: {cpu: 100m, memory: 32Mi}
    limits: {memory: 128Mi}

# Used when `replicas` is above 1.
haproxy:
  image:
    repository: docker.io/library/haproxy
    tag: "3.2"
    pullPolicy: IfNotPresent
  replicas: 2
  threads: 2
  # For each pod.
  maxConnections: 8000
  resources:
    requests: {cpu: 500m, memory: 128Mi}
    limits: {memory: 512Mi}

# twemproxy, used when `pods` is above 1.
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

# For every pod.
nodeSelector: {}
tolerations: []
# For the servers alone.
podAnnotations: {}
affinity: {}
