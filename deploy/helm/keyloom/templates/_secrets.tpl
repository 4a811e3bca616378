{{- define "keyloom.secret" -}}
{{ .Values.auth.existingSecret | default (include "keyloom.name" .) }}
{{- end -}}

{{/* Empty without TLS. */}}
{{- define "keyloom.tlsSecret" -}}
{{- with (.Values.tls).existingSecret -}}
{{- if eq (include "keyloom.mode" $) "sharded" -}}
{{- fail "twemproxy has no TLS: `tls.existingSecret` needs `pods: 1`" -}}
{{- end -}}
{{ . }}
{{- end -}}
{{- end -}}

{{- define "keyloom.secretMounts" -}}
{{- $mounts := list -}}
{{- if .Values.auth.enabled -}}
{{- $mounts = append $mounts (dict "name" "password" "mountPath" "/etc/keyloom" "readOnly" true) -}}
{{- end -}}
{{- if include "keyloom.tlsSecret" . -}}
{{- $mounts = append $mounts (dict "name" "tls" "mountPath" "/etc/keyloom-tls" "readOnly" true) -}}
{{- end -}}
{{- with $mounts }}{{ toYaml . }}{{ end -}}
{{- end -}}

{{/* Takes (list $ TLS_KEYS): the keys of the TLS Secret that the pod needs besides the authority. */}}
{{- define "keyloom.secretVolumes" -}}
{{- $ := first . -}}
{{- $keys := last . -}}
{{- $volumes := list -}}
{{- if $.Values.auth.enabled -}}
{{- $items := list (dict "key" "password" "path" "password") -}}
{{- $volumes = append $volumes (dict "name" "password" "secret" (dict "secretName" (include "keyloom.secret" $) "items" $items)) -}}
{{- end -}}
{{- with include "keyloom.tlsSecret" $ -}}
{{- $items := list (dict "key" ($.Values.tls.authorityKey | default "ca.crt") "path" "ca.crt") -}}
{{- range $keys }}{{ $items = append $items (dict "key" . "path" .) }}{{ end -}}
{{- $volumes = append $volumes (dict "name" "tls" "secret" (dict "secretName" . "items" $items)) -}}
{{- end -}}
{{- with $volumes }}{{ toYaml . }}{{ end -}}
{{- end -}}

{{/* Shell that sets `password` as the server reads the file: in any encoding, without line ends. */}}
{{- define "keyloom.readPassword" -}}
case $(od -An -N2 -tx1 /etc/keyloom/password) in
  ' ff fe' | ' fe ff') decode='iconv -f UTF-16 -t UTF-8' ;;
  *) decode=cat ;;
esac
password=$($decode /etc/keyloom/password | tr '\r' '\n' |
  LC_ALL=C sed -e 's/^\xef\xbb\xbf//' -e '/^[[:space:]]*$/d')
: "${password:?the Secret holds none}"
{{- end -}}
