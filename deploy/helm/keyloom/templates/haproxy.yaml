{{- define "keyloom.haproxyConfig" -}}
{{- $name := include "keyloom.name" . -}}
global
  nbthread {{ int .Values.haproxy.threads }}
  maxconn {{ int .Values.haproxy.maxConnections }}
  hard-stop-after 5s

# No client or server timeout, though HAProxy warns of that: subscribers and blocked clients may be
# silent for ever. Keepalives find the dead ones.
defaults
  mode tcp
  timeout connect 2s
  timeout check 1500ms
  timeout client-fin 30s
  timeout server-fin 30s
  option tcpka
  clitcpka-idle 60s
  srvtcpka-idle 60s
  default-server check port 9121 inter 1s fastinter 250ms downinter 500ms rise 1 fall 2 on-marked-down shutdown-sessions

frontend writers
  bind :6379
  # Every server counts as up until its first check.
  tcp-request connection reject if { nbsrv(primary) gt 1 }
  default_backend primary

frontend readers
  bind :6380
  use_backend primary if { nbsrv(replica) eq 0 }
  default_backend replica

frontend health
  bind :8404
  mode http
  timeout client 5s
  monitor-uri /readyz
{{- range list "primary" "replica" }}

backend {{ . }}
  balance leastconn
  option httpchk GET /{{ . }}
  {{- range until (int $.Values.replicas) }}
  server pod-{{ . }} {{ include "keyloom.host" (list $ (printf "%s-%d" $name .)) }}:6379
  {{- end }}
{{- end }}
{{- end }}
{{- if eq (include "keyloom.mode" .) "failover" }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "keyloom.name" . }}-haproxy
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
data:
  haproxy.cfg: |
    {{- include "keyloom.haproxyConfig" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "keyloom.name" . }}-haproxy
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.haproxy.replicas }}
  {{- if .Values.requireSeparateNodes }}
  # There may be no node for an extra pod.
  strategy:
    rollingUpdate: {maxUnavailable: 1}
  {{- end }}
  selector:
    matchLabels:
      {{- include "keyloom.component" (list . "haproxy") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyloom.component" (list . "haproxy") | nindent 8 }}
      annotations:
        checksum/config: {{ include "keyloom.haproxyConfig" . | sha256sum }}
    spec:
      {{- include "keyloom.pod" (list . nil) | nindent 6 }}
      {{- include "keyloom.spread" (list . "haproxy" nil) | nindent 6 }}
      containers:
        - name: haproxy
          {{- include "keyloom.container" (list . .Values.haproxy.image) | nindent 10 }}
          command: [haproxy, -W, -db, -f, /etc/proxy/haproxy.cfg]
          ports:
            - {name: redis, containerPort: 6379}
            - {name: replicas, containerPort: 6380}
            - {name: health, containerPort: 8404}
          livenessProbe:
            httpGet: {path: /readyz, port: health}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            # By then it has checked every server.
            initialDelaySeconds: 3
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          {{- include "keyloom.resources" .Values.haproxy.resources | nindent 10 }}
          volumeMounts:
            - {name: config, mountPath: /etc/proxy, readOnly: true}
      volumes:
        - name: config
          configMap:
            name: {{ include "keyloom.name" . }}-haproxy
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "keyloom.name" . }}-replicas
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "keyloom.component" (list . "haproxy") | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: replicas}
{{- end }}
