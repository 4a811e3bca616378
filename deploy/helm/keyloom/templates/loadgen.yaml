{{- if .Values.loadgen.enabled }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so each upgrade makes a new one.
  name: {{ include "keyloom.name" . }}-loadgen-{{ .Release.Revision }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  # On a first install the Job can start before the cache is ready.
  backoffLimit: 4
  template:
    metadata:
      labels:
        {{- include "keyloom.component" (list . "loadgen") | nindent 8 }}
    spec:
      {{- include "keyloom.loadgenPod" (list . .Values.loadgen.args) | nindent 6 }}
{{- end }}
