# What chart 0.1.0 rendered with persistence, in the fields that Kubernetes lets no upgrade change.
Deployment/keyloom-proxy:
  selector:
    matchLabels:
      app.kubernetes.io/component: proxy
      app.kubernetes.io/instance: keyloom
      app.kubernetes.io/name: keyloom
Service/keyloom:
  clusterIP: null
Service/keyloom-pods:
  clusterIP: None
StatefulSet/keyloom:
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/component: server
      app.kubernetes.io/instance: keyloom
      app.kubernetes.io/name: keyloom
  serviceName: keyloom-pods
  volumeClaimTemplates:
  - metadata:
      name: data
    spec:
      accessModes:
      - ReadWriteOnce
      resources:
        requests:
          storage: 4Gi
