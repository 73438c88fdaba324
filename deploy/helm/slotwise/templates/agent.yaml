{{- $name := include "slotwise.name" . }}
{{- $labels := include "slotwise.labels" (list . "agent") }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
data:
  edge.yaml: | {{- include "slotwise.edge" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  replicas: {{ .Values.agent.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels:
        {{- $labels | nindent 8 }}
        slotwise/agent: {{ .Release.Name | quote }}
      annotations:
        checksum/edge: {{ include "slotwise.edge" . | sha256sum }}
        prometheus.io/scrape: "true"
        prometheus.io/port: "8081"
        prometheus.io/scheme: {{ include "slotwise.scheme" . }}
    spec:
      {{- include "slotwise.pod" (list . .Values.agent) | nindent 6 }}
      serviceAccountName: {{ $name }}
      terminationGracePeriodSeconds: {{ .Values.agent.terminationGracePeriodSeconds }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $labels | nindent 14 }}
      containers:
        - name: agent
          {{- include "slotwise.container" (list . .Values.agent (include "slotwise.scheme" . | upper)) | nindent 10 }}
          args: [agent, /etc/slotwise/edge.yaml]
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8081}
            - {name: grpc, containerPort: 9090}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            {{- include "slotwise.token" (list . "agent") | nindent 12 }}
            {{- include "slotwise.token" (list . "operator") | nindent 12 }}
            - name: SLOTWISE_API_KEYS
              valueFrom:
                secretKeyRef: {name: {{ include "slotwise.secret" . }}, key: api-keys, optional: true}
            {{- with .Values.agent.env }}{{ toYaml . | nindent 12 }}{{ end }}
          volumeMounts:
            - {name: edge, mountPath: /etc/slotwise}
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
            {{- with .Values.agent.volumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
      volumes:
        - {name: edge, configMap: {name: {{ $name }}}}
        - {name: data, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
        {{- with .Values.agent.volumes }}{{ toYaml . | nindent 8 }}{{ end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  type: {{ .Values.agent.serviceType }}
  publishNotReadyAddresses: true  # an agent that is being replaced serves until it has handed over
  selector:
    {{- $labels | nindent 4 }}
    slotwise/active: "true"  # which the active agent puts on its own pod
  ports:
    - {name: http, port: 8080}
    - {name: grpc, port: 9090, appProtocol: kubernetes.io/h2c}
    {{- range $port, $number := .Values.agent.ports }}
    - {name: {{ $port | quote }}, port: {{ $number }}}
    {{- end }}
---
# Apart from the other, so that a load balancer never has the admin port.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-admin
  labels: {{- $labels | nindent 4 }}
spec:
  selector:
    {{- $labels | nindent 4 }}
    slotwise/active: "true"
  ports:
    - {name: admin, port: 8081}
