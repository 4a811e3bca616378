apiVersion: v1
kind: Service
metadata:
  name: {{ include "keyloom.name" . }}
  labels:
    {{- include "keyloom.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "keyloom.component" (list . (include "keyloom.front" .)) | nindent 4 }}
    {{- if eq (include "keyloom.mode" .) "single" }}
    # Not the pods that are still on their way out after scaling down.
    statefulset.kubernetes.io/pod-name: {{ include "keyloom.name" . }}-0
    {{- end }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
# Gives each pod its stable name.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "keyloom.name" . }}-pods
  labels:
    {{- include "keyloom.component" (list . "server") | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "keyloom.component" (list . "server") | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
    - {name: metrics, port: 9121, targetPort: metrics}
{{- if ne (include "keyloom.mode" .) "single" }}
{{- $ports := dict "redis" 6379 "metrics" 9121 }}
{{- if eq (include "keyloom.mode" .) "cluster" }}
{{- $_ := set $ports "bus" 16379 }}
{{- end }}
{{- include "keyloom.podServices" (list . (include "keyloom.name" .) (include "keyloom.serverCount" .) $ports) }}
{{- end }}
