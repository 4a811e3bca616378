{{/* Short enough for the suffixes that this chart and the StatefulSet controller add. */}}
{{- define "keyloom.name" -}}
{{- $name := ternary .Release.Name (printf "%s-keyloom" .Release.Name) (contains "keyloom" .Release.Name) -}}
{{- if gt (len $name) 48 -}}
{{- printf "%s-%s" (trunc 39 $name) (sha256sum $name | trunc 8) -}}
{{- else -}}
{{- $name -}}
{{- end -}}
{{- end -}}

{{- define "keyloom.labels" -}}
app.kubernetes.io/name: keyloom
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* Takes (list $ COMPONENT). */}}
{{- define "keyloom.component" -}}
{{ include "keyloom.labels" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* The component that clients talk to. */}}
{{- define "keyloom.front" -}}
{{ ternary "proxy" "server" (gt (int .Values.pods) 1) }}
{{- end -}}

{{- define "keyloom.secret" -}}
{{ .Values.auth.existingSecret | default (include "keyloom.name" .) }}
{{- end -}}

{{/* Takes (list $ IMAGE_VALUES). */}}
{{- define "keyloom.container" -}}
{{- $image := last . -}}
image: "{{ $image.repository }}:{{ $image.tag | default (first .).Chart.AppVersion }}"
imagePullPolicy: {{ $image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end -}}

{{/* Takes (list $ SECCOMP_PROFILE). */}}
{{- define "keyloom.pod" -}}
{{- $values := (first .).Values -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    {{- last . | default (dict "type" "RuntimeDefault") | toYaml | nindent 4 }}
{{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- with get $values $field }}
{{ $field }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "keyloom.passwordEnv" -}}
{{- if .Values.auth.enabled -}}
env:
  - name: PASSWORD
    valueFrom:
      secretKeyRef:
        name: {{ include "keyloom.secret" . }}
        key: password
{{- end -}}
{{- end -}}

{{/* Takes (list $ ARGUMENTS): the spec of a pod that runs the load generator once. */}}
{{- define "keyloom.loadgenPod" -}}
{{- $ := first . -}}
{{- $login := ternary (list "--password=$(PASSWORD)") (list) $.Values.auth.enabled -}}
restartPolicy: Never
{{ include "keyloom.pod" (list $ nil) }}
containers:
  - name: loadgen
    {{- include "keyloom.container" (list $ $.Values.image) | nindent 4 }}
    command: [/usr/bin/keyloom-loadgen]
    args: {{ concat (list "--host" (include "keyloom.name" $)) $login (last .) | toJson }}
    {{- include "keyloom.passwordEnv" $ | nindent 4 }}
    resources:
      {{- toYaml $.Values.loadgen.resources | nindent 6 }}
{{- end -}}
