{{- define "keyloom.proxyConfig" -}}
{{- $name := include "keyloom.name" . -}}
keyloom:
  listen: 0.0.0.0:6379
  redis: true
  hash: murmur
  hash_tag: "{}"
  distribution: ketama
  timeout: {{ int .Values.proxy.timeoutMilliseconds }}
  tcpkeepalive: true
  # Moving a lost pod's keys elsewhere would bring stale values back when it returns.
  auto_eject_hosts: false
  servers:
    {{- range until (int .Values.pods) }}
    - {{ include "keyloom.host" (list $ (printf "%s-%d" $name .)) }}:6379:1 pod-{{ . }}
    {{- end }}
{{- end }}
{{- if eq (include "keyloom.mode" .) "sharded" }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "keyloom.name" . }}-proxy
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
data:
  nutcracker.yml: |
    {{- include "keyloom.proxyConfig" . | nindent 4 }}
  start.sh: |
    set -eu
    cat /etc/proxy/nutcracker.yml >/tmp/nutcracker.yml
    # Given a name, twemproxy would stop to resolve it for each request to a lost pod.
    for host in $(sed -n 's/^ *- \([^:]*\):.*/\1/p' /etc/proxy/nutcracker.yml); do
      address=$(getent ahosts "$host" | sed -n '1s/ .*//p')
      sed -i "s/- $host:/- ${address:?$host does not resolve}:/" /tmp/nutcracker.yml
    done
    {{- if .Values.auth.enabled }}
    # It takes a password only in its configuration, which must not hold it at rest.
    {{- include "keyloom.readPassword" . | nindent 4 }}
    quoted=$(printf %s "$password" | sed "s/'/''/g")
    printf "  redis_auth: '%s'\n" "$quoted" >>/tmp/nutcracker.yml
    {{- end }}
    exec /usr/sbin/nutcracker --conf-file=/tmp/nutcracker.yml --output=/dev/stderr \
      --pid-file=/tmp/nutcracker.pid --stats-addr=127.0.0.1 --stats-port=22222
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "keyloom.name" . }}-proxy
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.proxy.replicas }}
  selector:
    matchLabels:
      {{- include "keyloom.component" (list . "proxy") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyloom.component" (list . "proxy") | nindent 8 }}
      annotations:
        checksum/config: {{ print (include "keyloom.proxyConfig" .) .Values.auth.password | sha256sum }}
    spec:
      {{- include "keyloom.pod" (list . nil) | nindent 6 }}
      # twemproxy has no SIGTERM handler, and as process 1 would ignore the signal.
      shareProcessNamespace: true
      containers:
        - name: twemproxy
          {{- include "keyloom.container" (list . .Values.proxy.image) | nindent 10 }}
          command: [/bin/sh, /etc/proxy/start.sh]
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          {{- include "keyloom.resources" .Values.proxy.resources | nindent 10 }}
          volumeMounts:
            - {name: config, mountPath: /etc/proxy, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- include "keyloom.secretMounts" . | nindent 12 }}
      volumes:
        - name: config
          configMap:
            name: {{ include "keyloom.name" . }}-proxy
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        {{- include "keyloom.secretVolumes" (list . (list)) | nindent 8 }}
{{- end }}
