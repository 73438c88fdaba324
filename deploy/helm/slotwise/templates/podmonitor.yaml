{{- if .Values.podMonitor.enabled }}
{{- range $component := ternary (list "agent" "controller") (list "agent") .Values.controller.enabled }}
{{- $labels := include "slotwise.labels" (list $ $component) }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "slotwise.name" $ }}-{{ $component }}
  labels: {{- merge (fromYaml $labels) $.Values.podMonitor.labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  podMetricsEndpoints:
    - port: admin
      scheme: {{ eq $component "agent" | ternary (include "slotwise.scheme" $) "http" }}
      tlsConfig: {{ toJson $.Values.podMonitor.tlsConfig }}
      authorization:
        credentials: {name: {{ include "slotwise.secret" $ }}, key: reader-token}
      relabelings:
        - {targetLabel: job, replacement: slotwise-{{ $component }}}  # as the alerting rules expect
{{- end }}
{{- end }}
