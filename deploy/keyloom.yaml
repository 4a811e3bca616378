# Rendered from helm/keyloom by checks/chart.py. It needs a password first:
#   kubectl create secret generic keyloom --from-literal=password="$(openssl rand -hex 16)"
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keyloom-server
  labels:
    app.kubernetes.io/name: keyloom
    app.kubernetes.io/instance: keyloom
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: keyloom
      app.kubernetes.io/instance: keyloom
      app.kubernetes.io/component: server
---
apiVersion: v1
kind: Service
metadata:
  name: keyloom
  labels:
    app.kubernetes.io/name: keyloom
    app.kubernetes.io/instance: keyloom
spec:
  selector:
    app.kubernetes.io/name: keyloom
    app.kubernetes.io/instance: keyloom
    app.kubernetes.io/component: server
    statefulset.kubernetes.io/pod-name: keyloom-0
  ports:
  - name: redis
    port: 6379
    targetPort: redis
---
apiVersion: v1
kind: Service
metadata:
  name: keyloom-pods
  labels:
    app.kubernetes.io/name: keyloom
    app.kubernetes.io/instance: keyloom
    app.kubernetes.io/component: server
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: keyloom
    app.kubernetes.io/instance: keyloom
    app.kubernetes.io/component: server
  ports:
  - name: redis
    port: 6379
    targetPort: redis
  - name: metrics
    port: 9121
    targetPort: metrics
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keyloom
  labels:
    app.kubernetes.io/name: keyloom
    app.kubernetes.io/instance: keyloom
spec:
  serviceName: keyloom-pods
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: keyloom
      app.kubernetes.io/instance: keyloom
      app.kubernetes.io/component: server
  template:
    metadata:
      labels:
        app.kubernetes.io/name: keyloom
        app.kubernetes.io/instance: keyloom
        app.kubernetes.io/component: server
      annotations:
        prometheus.io/port: '9121'
        prometheus.io/scrape: 'true'
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      terminationGracePeriodSeconds: 120
      containers:
      - name: keyloom
        image: keyloom:0.1.0
        imagePullPolicy: IfNotPresent
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        args:
        - --port=6379
        - --metrics-port=9121
        - --dir=/data
        - --save=
        - --requirepass-file=/etc/keyloom/password
        - --log-format=json
        - --maxmemory-policy=allkeys-lru
        ports:
        - name: redis
          containerPort: 6379
        - name: metrics
          containerPort: 9121
        livenessProbe:
          httpGet:
            path: /healthz
            port: metrics
          periodSeconds: 10
          timeoutSeconds: 5
          failureThreshold: 6
        readinessProbe:
          httpGet:
            path: /readyz
            port: metrics
          periodSeconds: 2
          timeoutSeconds: 2
        lifecycle:
          preStop:
            sleep:
              seconds: 5
        resources:
          limits:
            cpu: 2
            memory: 1Gi
          requests:
            cpu: 2
            memory: 1Gi
        volumeMounts:
        - name: data
          mountPath: /data
        - mountPath: /etc/keyloom
          name: password
          readOnly: true
      volumes:
      - name: data
        emptyDir: {}
      - name: password
        secret:
          items:
          - key: password
            path: password
          secretName: keyloom
