apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "keyloom.name" . }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "keyloom.name" . }}-pods
  replicas: {{ .Values.pods }}
  podManagementPolicy: Parallel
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
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: keyloom
          {{- include "keyloom.container" (list . .Values.image) | nindent 10 }}
          args:
            - --port=6379
            - --metrics-port=9121
            - --dir=/data
            - {{ printf "--save=%s" (ternary .Values.persistence.save "" .Values.persistence.enabled) | quote }}
            {{- if .Values.auth.enabled }}
            - --requirepass-file=/etc/keyloom/password
            {{- else }}
            - --protected-mode=no
            {{- end }}
            {{- range $name, $value := .Values.settings }}
            {{- /* YAML reads yes and no as booleans, and Helm prints large numbers with an exponent. */}}
            {{- if kindIs "bool" $value }}{{ $value = ternary "yes" "no" $value }}{{ end }}
            {{- if kindIs "float64" $value }}{{ $value = int64 $value }}{{ end }}
            - {{ printf "--%s=%v" $name $value | quote }}
            {{- end }}
          ports:
            - {name: redis, containerPort: 6379}
            - {name: metrics, containerPort: 9121}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          # Keeps serving while the pod's removal from the Service reaches every node.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            {{- if .Values.auth.enabled }}
            - {name: password, mountPath: /etc/keyloom, readOnly: true}
            {{- end }}
      {{- if or .Values.auth.enabled (not .Values.persistence.enabled) }}
      volumes:
        {{- if not .Values.persistence.enabled }}
        - name: data
          emptyDir: {}
        {{- end }}
        {{- if .Values.auth.enabled }}
        - name: password
          secret:
            secretName: {{ include "keyloom.secret" . }}
            items:
              - {key: password, path: password}
        {{- end }}
      {{- end }}
  {{- if .Values.persistence.enabled }}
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
