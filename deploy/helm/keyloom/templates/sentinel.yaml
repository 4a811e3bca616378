{{- define "keyloom.sentinelScripts" -}}
{{- $tls := include "keyloom.tlsSecret" . -}}
# The primary tells each Sentinel of the group, so a new pod needs nothing but its own name.
start.sh: |
  set -eu
  host={{ include "keyloom.host" (list . "$POD_NAME") }}
  {{- if .Values.auth.enabled }}
  {{- include "keyloom.readPassword" . | nindent 2 }}
  {{- end }}
  # A restarted container keeps the votes and the epoch that Sentinel has written here.
  if [ ! -e /data/sentinel.conf ]; then
    cat >/data/new.conf <<END
  dir /data
  sentinel myid $(printf %s "$host" | sha1sum | cut -c1-40)
  sentinel resolve-hostnames yes
  sentinel announce-hostnames yes
  sentinel announce-ip $host
  {{- if .Values.auth.enabled }}
  requirepass "$(printf %s "$password" | od -An -v -tx1 | tr -d '\n' | sed 's/ /\\x/g')"
  {{- else }}
  protected-mode no
  {{- end }}
  {{- if $tls }}
  port 0
  tls-port 26379
  tls-cert-file /etc/keyloom-tls/tls.crt
  tls-key-file /etc/keyloom-tls/tls.key
  tls-ca-cert-file /etc/keyloom-tls/ca.crt
  tls-auth-clients no
  tls-replication yes
  {{- with int .Values.sentinel.tlsReloadSeconds }}
  tls-auto-reload-interval {{ . }}
  {{- end }}
  {{- else }}
  port 26379
  {{- end }}
  END
    mv /data/new.conf /data/sentinel.conf
  fi
  # Sentinel resolves names all the time. Search only the domain that completes them.
  domain=$(sed -n 's/^search.* svc\.\([^ ]*\).*/\1/p' /etc/resolv.conf)
  [ -z "$domain" ] || export LOCALDOMAIN="$domain"
  exec valkey-server /data/sentinel.conf --sentinel
# Updates and drains go on only once this Sentinel can take part in a failover.
ready.sh: |
  set -eu
  {{- if .Values.auth.enabled }}
  {{- include "keyloom.readPassword" . | nindent 2 }}
  export REDISCLI_AUTH="$password"
  {{- end }}
  valkey-cli -p 26379 {{ if $tls }}--tls --cacert /etc/keyloom-tls/ca.crt {{ end -}}
    sentinel sentinels {{ include "keyloom.name" . }} | grep -qx runid
{{- end }}
{{- if eq (include "keyloom.mode" .) "failover" }}
{{- $name := include "keyloom.sentinelName" . }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
data:
  {{- include "keyloom.sentinelScripts" . | nindent 2 }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "keyloom.component" (list . "sentinel") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyloom.component" (list . "sentinel") | nindent 8 }}
      annotations:
        # The timeouts are set as a Sentinel learns of the group, so new ones need new pods.
        checksum/config: {{ print (include "keyloom.sentinelScripts" .) (toJson .Values.sentinel) .Values.auth.password | sha256sum }}
    spec:
      {{- include "keyloom.pod" (list . nil) | nindent 6 }}
      {{- include "keyloom.spread" (list . "sentinel" nil) | nindent 6 }}
      # Sentinel waits for each lookup, and after a stall of 2 seconds stands still for 30.
      dnsConfig:
        options:
          - {name: timeout, value: "1"}
      containers:
        - name: sentinel
          {{- include "keyloom.container" (list . .Values.sentinel.image) | nindent 10 }}
          command: [/bin/sh, /etc/sentinel/start.sh]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: sentinel, containerPort: 26379}
          readinessProbe:
            exec:
              command: [/bin/sh, /etc/sentinel/ready.sh]
            periodSeconds: 3
            timeoutSeconds: 5
          {{- include "keyloom.resources" .Values.sentinel.resources | nindent 10 }}
          volumeMounts:
            - {name: scripts, mountPath: /etc/sentinel, readOnly: true}
            - {name: data, mountPath: /data}
            {{- include "keyloom.secretMounts" . | nindent 12 }}
      volumes:
        - name: scripts
          configMap:
            name: {{ $name }}
        - name: data
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        {{- include "keyloom.secretVolumes" (list . (list "tls.crt" "tls.key")) | nindent 8 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "keyloom.component" (list . "sentinel") | nindent 4 }}
  ports:
    - {name: sentinel, port: 26379, targetPort: sentinel}
{{- include "keyloom.podServices" (list . $name 3 (dict "sentinel" 26379)) }}
{{- end }}
