{{- if eq (include "keyloom.mode" .) "cluster" }}
{{- $name := include "keyloom.name" . }}
{{- $hooks := dict "shrink" "pre-upgrade,pre-rollback" "grow" "post-install,post-upgrade,post-rollback" }}
{{- range $step, $hook := $hooks }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-{{ $step }}
  labels:
    {{- include "keyloom.labels" $ | nindent 4 }}
  annotations:
    helm.sh/hook: {{ $hook }}
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  template:
    metadata:
      labels:
        {{- include "keyloom.component" (list $ $step) | nindent 8 }}
    spec:
      restartPolicy: Never
      {{- include "keyloom.pod" (list $ nil) | nindent 6 }}
      containers:
        - name: {{ $step }}
          {{- include "keyloom.container" (list $ $.Values.cluster.job.image) | nindent 10 }}
          # Not from a ConfigMap, which would still be the old release's when `shrink` runs.
          command:
            - /bin/sh
            - -c
            - |
              {{- if $.Values.auth.enabled }}
              {{- include "keyloom.readPassword" $ | nindent 14 }}
              export REDISCLI_AUTH="$password"
              {{- end }}
              {{- $.Files.Get "files/arrange-cluster.sh" | nindent 14 }}
            - arrange-cluster
            - {{ $step }}
          env:
            - {name: NAME, value: {{ $name }}}
            - {name: PRIMARIES, value: "{{ int $.Values.cluster.primaries }}"}
            - {name: REPLICAS, value: "{{ int $.Values.cluster.replicas }}"}
            - {name: WAIT_SECONDS, value: "{{ int $.Values.cluster.job.waitSeconds }}"}
            {{- if include "keyloom.tlsSecret" $ }}
            - {name: TLS_OPTIONS, value: --tls --cacert /etc/keyloom-tls/ca.crt}
            {{- end }}
          {{- include "keyloom.resources" $.Values.cluster.job.resources | nindent 10 }}
          {{- with include "keyloom.secretMounts" $ }}
          volumeMounts:
            {{- . | nindent 12 }}
          {{- end }}
      {{- with include "keyloom.secretVolumes" (list $ (list)) }}
      volumes:
        {{- . | nindent 8 }}
      {{- end }}
{{- end }}
{{- end }}
