{{- define "slotwise.name" -}}
{{- /* A Service's name has 63 characters at most, and the controller's adds 20 to the release's. */ -}}
{{- if gt (len .Release.Name) 43 }}{{ fail "the release's name may have 43 characters at most" }}{{ end -}}
slotwise-{{ .Release.Name }}
{{- end }}

{{- define "slotwise.secret" -}}
{{ .Values.existingSecret | default (include "slotwise.name" .) }}
{{- end }}

{{/* It takes a list of the context and the component. */}}
{{- define "slotwise.labels" -}}
app.kubernetes.io/name: slotwise
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* It takes a list of the context and a role: agent, reader or operator. */}}
{{- define "slotwise.token" -}}
- name: SLOTWISE_{{ upper (last .) }}_TOKEN
  valueFrom:
    secretKeyRef: {name: {{ include "slotwise.secret" (first .) }}, key: {{ last . }}-token}
{{- end }}

{{/* What both kinds of pod have. It takes a list of the context and that kind's values. */}}
{{- define "slotwise.pod" -}}
enableServiceLinks: false  # their variables would begin with SLOTWISE_
imagePullSecrets: {{ toJson (first .).Values.imagePullSecrets }}
nodeSelector: {{ toJson (last .).nodeSelector }}
tolerations: {{ toJson (last .).tolerations }}
securityContext:
  runAsNonRoot: true
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* What both kinds of container have. It takes the same, and then the admin port's scheme. */}}
{{- define "slotwise.container" -}}
{{- $values := (first .).Values -}}
image: {{ required "set `image` to one that you have built from the Dockerfile" $values.image | quote }}
imagePullPolicy: {{ $values.imagePullPolicy }}
resources: {{ toJson (index . 1).resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
startupProbe:
  httpGet: {path: /healthz, port: admin, scheme: {{ last . }}}
  periodSeconds: 1
  failureThreshold: 300
livenessProbe:
  httpGet: {path: /healthz, port: admin, scheme: {{ last . }}}
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: admin, scheme: {{ last . }}}
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: 5
{{- end }}

{{- define "slotwise.scheme" -}}
{{ dig "security" "tls_cert" "" .Values.edge | empty | ternary "http" "https" }}
{{- end }}

{{- define "slotwise.edge" -}}
{{- $name := include "slotwise.name" . }}
{{- $own := dict "name" .Release.Name "kubernetes" .Values.kubernetes }}
{{- $own = merge $own (dict "listen" "0.0.0.0:8080" "admin" "0.0.0.0:8081" "grpc_listen" "0.0.0.0:9090") }}
{{- $usual := dict "url" (printf "%s://%s.%s.svc:8080" (include "slotwise.scheme" .) $name .Release.Namespace) }}
{{- if .Values.controller.enabled }}
{{- $_ := set $usual "controllers" (list (printf "%s-controller:7070" $name)) }}
{{- end }}
{{- toYaml (merge $own .Values.edge $usual) }}
{{- end }}
