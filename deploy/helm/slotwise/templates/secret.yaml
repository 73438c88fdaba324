{{- if not .Values.existingSecret }}
{{- $name := include "slotwise.name" . }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "slotwise.labels" (list . "tokens") | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep  # or a new install would be open, with its API keys gone
data:
  {{- range list "agent-token" "reader-token" "operator-token" }}
  {{ . }}: {{ get $kept . | default (randAlphaNum 40 | b64enc) }}
  {{- end }}
  {{- with get $kept "api-keys" }}
  api-keys: {{ . }}
  {{- end }}
{{- end }}
