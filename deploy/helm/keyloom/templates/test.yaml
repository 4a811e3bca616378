apiVersion: v1
kind: Pod
metadata:
  name: {{ include "keyloom.name" . }}-test
  labels:
    {{- include "keyloom.component" (list . "test") | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- /* Reads only: the cache may be in use. */}}
  {{- include "keyloom.loadgenPod" (list . (list "--requests" "1000" "--workload" "get")) | nindent 2 }}
