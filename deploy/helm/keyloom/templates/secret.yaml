{{- if and .Values.auth.enabled (not .Values.auth.existingSecret) }}
{{- $name := include "keyloom.name" . }}
{{- $installed := lookup "v1" "Secret" .Release.Namespace $name | dig "data" "password" "" | b64dec }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
data:
  password: {{ coalesce .Values.auth.password $installed (randAlphaNum 32) | b64enc | quote }}
{{- end }}
