{{- if .Values.podDisruptionBudget.enabled }}
{{- range list "server" (include "keyloom.front" .) | uniq }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "keyloom.name" $ }}-{{ . }}
  labels:
    {{- include "keyloom.labels" $ | nindent 4 }}
spec:
  maxUnavailable: {{ $.Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "keyloom.component" (list $ .) | nindent 6 }}
{{- end }}
{{- end }}
