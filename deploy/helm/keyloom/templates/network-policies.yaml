{{- if .Values.networkPolicy.enabled }}
{{- $front := include "keyloom.front" . }}
{{- range list "server" $front | uniq }}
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
        - port: redis
      from:
        - podSelector:
            matchLabels:
              {{- include "keyloom.labels" $ | nindent 14 }}
        {{- if eq . $front }}
        {{- toYaml $.Values.networkPolicy.clients | nindent 8 }}
        {{- end }}
    {{- if eq . "server" }}
    - ports:
        - port: metrics
      from:
        {{- toYaml $.Values.networkPolicy.scrapers | nindent 8 }}
    {{- end }}
{{- end }}
{{- end }}
