{{/* Short enough for the suffixes that this chart and the StatefulSet controller add. */}}
{{- define "keyloom.name" -}}
{{- $name := ternary .Release.Name (printf "%s-keyloom" .Release.Name) (contains "keyloom" .Release.Name) | replace "." "-" -}}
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

{{/*
How the pods work together: `single`, `sharded`, `failover` or `cluster`.

`helm upgrade --reuse-values` leaves out the values that the installed chart lacked, so nothing
that an older release renders may rely on a newer value being there.
*/}}
{{- define "keyloom.mode" -}}
{{- $sharded := gt (int .Values.pods) 1 -}}
{{- if int (.Values.cluster).primaries -}}
{{- if or $sharded (gt (int .Values.replicas) 1) -}}
{{- fail "`cluster.primaries` cannot be combined with `pods` or `replicas`: see `cluster.replicas`" -}}
{{- end -}}
cluster
{{- else if le (int .Values.replicas) 1 -}}
{{- ternary "sharded" "single" $sharded -}}
{{- else if $sharded -}}
{{- fail "`pods` splits the keys and `replicas` copies them: only one of the two may be above 1" -}}
{{- else if not (and .Values.sentinel .Values.haproxy) -}}
{{- fail "`replicas` needs this chart's defaults: use --reset-then-reuse-values, not --reuse-values" -}}
{{- else -}}
failover
{{- end -}}
{{- end -}}

{{- define "keyloom.serverCount" -}}
{{ max .Values.pods .Values.replicas (mul (int (.Values.cluster).primaries) (add1 (int (.Values.cluster).replicas))) }}
{{- end -}}

{{/* The component that the main Service leads to. */}}
{{- define "keyloom.front" -}}
{{ get (dict "single" "server" "sharded" "proxy" "failover" "haproxy" "cluster" "server") (include "keyloom.mode" .) }}
{{- end -}}

{{/* Every component that keeps running, separated by spaces. */}}
{{- define "keyloom.components" -}}
{{ get (dict "single" "server" "sharded" "server proxy" "failover" "server sentinel haproxy" "cluster" "server") (include "keyloom.mode" .) }}
{{- end -}}

{{/* Kubernetes cannot label the pods of a StatefulSet whose name is longer than 52. */}}
{{- define "keyloom.sentinelName" -}}
{{- $name := include "keyloom.name" . -}}
{{- if gt (len $name) 43 -}}
{{- $name = printf "%s-%s" (trunc 34 $name) (sha256sum $name | trunc 8) -}}
{{- end -}}
{{ $name }}-sentinel
{{- end -}}

{{/* Takes (list $ POD): the name of that pod's own Service, as every namespace can resolve it. */}}
{{- define "keyloom.host" -}}
{{ last . }}.{{ (first .).Release.Namespace }}.svc
{{- end -}}

{{/* Takes (list $ STATEFUL_SET COUNT PORT): its pods' addresses, separated by spaces. */}}
{{- define "keyloom.addresses" -}}
{{- $addresses := list -}}
{{- range $ordinal := until (int (index . 2)) -}}
{{- $host := include "keyloom.host" (list (first $) (printf "%s-%d" (index $ 1) $ordinal)) -}}
{{- $addresses = append $addresses (printf "%s:%d" $host (last $)) -}}
{{- end -}}
{{ join " " $addresses }}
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

{{/* Takes (list $ COMPONENT AFFINITY): keeps a component's pods in different nodes and zones. */}}
{{- define "keyloom.spread" -}}
{{- $selector := dict "matchLabels" (include "keyloom.component" (initial .) | fromYaml) -}}
{{- /* Not a second spread constraint: those pass over every node that lacks one of their labels. */ -}}
{{- $node := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" $selector -}}
{{- $kind := "preferredDuringSchedulingIgnoredDuringExecution" -}}
{{- $term := dict "weight" 100 "podAffinityTerm" $node -}}
{{- if (first .).Values.requireSeparateNodes -}}
{{- $kind = "requiredDuringSchedulingIgnoredDuringExecution" -}}
{{- $term = $node -}}
{{- end -}}
{{- $affinity := last . | default dict | deepCopy -}}
{{- $apart := $affinity.podAntiAffinity | default dict -}}
{{- $apart = set $apart $kind (append (get $apart $kind | default list) $term) -}}
affinity:
  {{- set $affinity "podAntiAffinity" $apart | toYaml | nindent 2 }}
topologySpreadConstraints:
  - topologyKey: topology.kubernetes.io/zone
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      {{- toYaml $selector | nindent 6 }}
{{- end -}}

{{/* Takes a Kubernetes quantity, and gives it as a plain number. */}}
{{- define "keyloom.quantity" -}}
{{- $units := dict "m" 0.001 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $unit := regexFind "[a-zA-Z]+$" (toString .) -}}
{{ mulf (trimSuffix $unit (toString .)) (get $units $unit | default 1) }}
{{- end -}}

{{/* Takes RESOURCES. Kubernetes refuses a request above its limit, as a default one may be. */}}
{{- define "keyloom.resources" -}}
{{- $resources := deepCopy . -}}
{{- range $name, $request := .requests -}}
{{- $limit := get $.limits $name -}}
{{- if and $limit (gt (include "keyloom.quantity" $request | float64) (include "keyloom.quantity" $limit | float64)) -}}
{{- $_ := set $resources.requests $name $limit -}}
{{- end -}}
{{- end -}}
resources:
  {{- toYaml $resources | nindent 2 }}
{{- end -}}

{{/* Takes (list $ ARGUMENTS): the spec of a pod that runs the load generator once. */}}
{{- define "keyloom.loadgenPod" -}}
{{- $ := first . -}}
{{- $target := list "--host" (include "keyloom.name" $) -}}
{{- if include "keyloom.tlsSecret" $ -}}
{{- $url := printf "rediss://%s:6379" (include "keyloom.host" (list $ (include "keyloom.name" $))) -}}
{{- $target = list $url "--cacert=/etc/keyloom-tls/ca.crt" -}}
{{- end -}}
{{- if eq (include "keyloom.mode" $) "cluster" -}}
{{- $target = append $target "--cluster" -}}
{{- end -}}
{{- $login := ternary (list "--password-file=/etc/keyloom/password") (list) $.Values.auth.enabled -}}
restartPolicy: Never
{{ include "keyloom.pod" (list $ nil) }}
containers:
  - name: loadgen
    {{- include "keyloom.container" (list $ $.Values.image) | nindent 4 }}
    command: [/usr/bin/keyloom-loadgen]
    args: {{ concat $target $login (last .) | toJson }}
    {{- include "keyloom.resources" $.Values.loadgen.resources | nindent 4 }}
    {{- with include "keyloom.secretMounts" $ }}
    volumeMounts:
      {{- . | nindent 6 }}
    {{- end }}
{{- with include "keyloom.secretVolumes" (list $ (list)) }}
volumes:
  {{- . | nindent 2 }}
{{- end }}
{{- end -}}

{{/*
Takes (list $ STATEFUL_SET COUNT PORTS): a Service for each pod. Unlike the pod's own, its address
outlives the pod, so no peer waits for a DNS cache or mistakes a reused address for another pod.
*/}}
{{- define "keyloom.podServices" -}}
{{- range $ordinal := until (int (index . 2)) }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ index $ 1 }}-{{ $ordinal }}
  labels:
    {{- include "keyloom.labels" (first $) | nindent 4 }}
spec:
  publishNotReadyAddresses: true
  selector:
    {{- include "keyloom.labels" (first $) | nindent 4 }}
    statefulset.kubernetes.io/pod-name: {{ index $ 1 }}-{{ $ordinal }}
  ports:
    {{- range $name, $port := last $ }}
    - {name: {{ $name }}, port: {{ $port }}, targetPort: {{ $name }}}
    {{- end }}
{{- end }}
{{- end -}}
