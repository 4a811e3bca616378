{{- $name := include "keyloom.name" . }}
{{- $failover := eq (include "keyloom.mode" .) "failover" }}
{{- $cluster := eq (include "keyloom.mode" .) "cluster" }}
{{- /* A node of a cluster is nobody without its nodes.conf. */}}
{{- $hasVolume := or .Values.persistence.enabled $cluster }}
{{- if and $cluster (gt (len $name) 41) }}
{{- fail "the bus has little room for names: with `cluster.primaries`, choose a shorter release name" }}
{{- end }}
{{- if and .Values.persistence.appendOnly (not .Values.persistence.enabled) }}
{{- fail "`persistence.appendOnly` needs `persistence.enabled`" }}
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  serviceName: {{ $name }}-pods
  replicas: {{ include "keyloom.serverCount" . }}
  podManagementPolicy: Parallel
  {{- if $cluster }}
  # A primary that is back without its keys is ready at first. Its replica must stay until elected.
  minReadySeconds: {{ div (mul .Values.cluster.nodeTimeoutMilliseconds 3) 1000 }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "keyloom.component" (list . "server") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyloom.component" (list . "server") | nindent 8 }}
      annotations:
        {{- with .Values.auth.password }}
        checksum/password: {{ sha256sum . }}
        {{- end }}
        {{- merge (dict) .Values.podAnnotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" "9121") | toYaml | nindent 8 }}
    spec:
      {{- include "keyloom.pod" (list . .Values.seccompProfile) | nindent 6 }}
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      {{- if or $failover $cluster }}
      {{- include "keyloom.spread" (list . "server" .Values.affinity) | nindent 6 }}
      {{- else if .Values.affinity }}
      affinity:
        {{- toYaml .Values.affinity | nindent 8 }}
      {{- end }}
      containers:
        - name: keyloom
          {{- include "keyloom.container" (list . .Values.image) | nindent 10 }}
          args:
            {{- if include "keyloom.tlsSecret" . }}
            - --port=0
            - --tls-port=6379
            - --tls-cert-file=/etc/keyloom-tls/tls.crt
            - --tls-key-file=/etc/keyloom-tls/tls.key
            - --tls-ca-cert-file=/etc/keyloom-tls/ca.crt
            - --tls-auth-clients=no
            - --tls-replication=yes
            {{- else }}
            - --port=6379
            {{- end }}
            - --metrics-port=9121
            - --dir=/data
            - {{ printf "--save=%s" (ternary .Values.persistence.save "" .Values.persistence.enabled) | quote }}
            {{- if .Values.persistence.appendOnly }}
            - --appendonly=yes
            {{- end }}
            {{- if .Values.auth.enabled }}
            - --requirepass-file=/etc/keyloom/password
            {{- else }}
            - --protected-mode=no
            {{- end }}
            {{- if $failover }}
            - --group-name={{ $name }}
            - --group-members={{ include "keyloom.addresses" (list . $name .Values.replicas 6379) }}
            - --group-sentinels={{ include "keyloom.addresses" (list . (include "keyloom.sentinelName" .) 3 26379) }}
            - --group-sentinel-options=down-after-milliseconds {{ int .Values.sentinel.downAfterMilliseconds }}
              failover-timeout {{ int .Values.sentinel.failoverTimeoutMilliseconds }} parallel-syncs 1
            - --replica-announce-ip={{ include "keyloom.host" (list . "$(POD_NAME)") }}
            {{- else if $cluster }}
            - --cluster-enabled=yes
            - --cluster-node-timeout={{ int .Values.cluster.nodeTimeoutMilliseconds }}
            - --cluster-announce-ip=$(POD_NAME)
            - --cluster-announce-hostname={{ include "keyloom.host" (list . "$(POD_NAME)") }}
            - --shutdown-on-sigterm=failover
            - --cluster-preferred-endpoint-type=hostname
            {{- if include "keyloom.tlsSecret" . }}
            - --tls-cluster=yes
            {{- end }}
            {{- end }}
            {{- if or $failover $cluster }}
            - --repl-diskless-sync-delay=0
            {{- if .Values.auth.enabled }}
            - --masterauth-file=/etc/keyloom/password
            {{- end }}
            {{- end }}
            {{- range $name, $value := .Values.settings }}
            {{- /* YAML reads yes and no as booleans, and Helm prints large numbers with an exponent. */}}
            {{- if kindIs "bool" $value }}{{ $value = ternary "yes" "no" $value }}{{ end }}
            {{- if kindIs "float64" $value }}{{ $value = int64 $value }}{{ end }}
            - {{ printf "--%s=%v" $name $value | quote }}
            {{- end }}
          {{- if or $failover $cluster }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          {{- end }}
          ports:
            - {name: redis, containerPort: 6379}
            - {name: metrics, containerPort: 9121}
            {{- if $cluster }}
            - {name: bus, containerPort: 16379}
            {{- end }}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          {{- if not $failover }}
          # Keeps serving while the pod's removal from the Service reaches every node.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          {{- end }}
          {{- include "keyloom.resources" .Values.resources | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            {{- include "keyloom.secretMounts" . | nindent 12 }}
      {{- $secrets := include "keyloom.secretVolumes" (list . (list "tls.crt" "tls.key")) }}
      {{- if or $secrets (not $hasVolume) }}
      volumes:
        {{- if not $hasVolume }}
        - name: data
          emptyDir: {}
        {{- end }}
        {{- $secrets | nindent 8 }}
      {{- end }}
  {{- if $hasVolume }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.persistence.size | quote }}
  {{- end }}
