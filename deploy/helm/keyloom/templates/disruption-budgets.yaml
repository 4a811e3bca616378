{{- if .Values.podDisruptionBudget.enabled }}
{{- range include "keyloom.components" . | splitList " " }}
{{- $most := $.Values.podDisruptionBudget.maxUnavailable }}
{{- if eq (include "keyloom.mode" $) "failover" }}
{{- /* A copy of the keys, a majority of the Sentinels and a way in must stay. */}}
{{- $spare := dict "server" (sub $.Values.replicas 1) "sentinel" 1 "haproxy" (sub $.Values.haproxy.replicas 1 | max 1) }}
{{- $most = min $most (get $spare .) }}
{{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "keyloom.name" $ }}-{{ . }}
  labels:
    {{- include "keyloom.labels" $ | nindent 4 }}
spec:
  maxUnavailable: {{ $most }}
  selector:
    matchLabels:
      {{- include "keyloom.component" (list $ .) | nindent 6 }}
{{- end }}
{{- end }}
