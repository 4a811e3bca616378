{{- if .Values.networkPolicy.enabled }}
{{- $mode := include "keyloom.mode" . }}
{{- $ports := dict "server" (list "redis") "proxy" (list "redis") "haproxy" (list "redis" "replicas") "sentinel" (list "sentinel") }}
{{- range include "keyloom.components" . | splitList " " }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "keyloom.name" $ }}-{{ . }}
  labels:
    {{- include "keyloom.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "keyloom.component" (list $ .) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        {{- range get $ports . }}
        - port: {{ . }}
        {{- end }}
      from:
        - podSelector:
            matchLabels:
              {{- include "keyloom.labels" $ | nindent 14 }}
        {{- /* Sentinel's clients connect to the servers themselves; twemproxy's must not. */}}
        {{- if not (and (eq . "server") (eq $mode "sharded")) }}
        {{- toYaml $.Values.networkPolicy.clients | nindent 8 }}
        {{- end }}
    {{- if eq $mode "cluster" }}
    - ports:
        - port: bus
      from:
        - podSelector:
            matchLabels:
              {{- include "keyloom.component" (list $ .) | nindent 14 }}
    {{- end }}
    {{- if eq . "server" }}
    - ports:
        - port: metrics
      from:
        {{- toYaml $.Values.networkPolicy.scrapers | nindent 8 }}
        {{- if eq $mode "failover" }}
        - podSelector:
            matchLabels:
              {{- include "keyloom.component" (list $ "haproxy") | nindent 14 }}
        {{- end }}
    {{- end }}
{{- end }}
{{- end }}
