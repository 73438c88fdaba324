{{- if .Values.controller.enabled }}
{{- $name := printf "%s-controller" (include "slotwise.name" .) }}
{{- $labels := include "slotwise.labels" (list . "controller") }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- if not (kindIs "invalid" .Values.controller.storageClassName) }}
  storageClassName: {{ .Values.controller.storageClassName | quote }}
  {{- end }}
  resources:
    requests: {storage: {{ .Values.controller.storage }}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  replicas: 1
  strategy: {type: Recreate}  # a SQLite file has one controller
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      {{- include "slotwise.pod" (list . .Values.controller) | nindent 6 }}
      automountServiceAccountToken: false
      containers:
        - name: controller
          {{- include "slotwise.container" (list . .Values.controller "HTTP") | nindent 10 }}
          args: [controller, --listen, "0.0.0.0:7070", --admin, "0.0.0.0:7071"]
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: admin, containerPort: 7071}
          env:
            {{- range list "agent" "reader" "operator" }}
            {{- include "slotwise.token" (list $ .) | nindent 12 }}
            {{- end }}
            - name: SLOTWISE_TOKEN  # for `slotwise status` in this pod
              valueFrom:
                secretKeyRef: {name: {{ include "slotwise.secret" . }}, key: operator-token}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: {{ $name }}}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  selector: {{- $labels | nindent 4 }}
  ports:
    - {name: grpc, port: 7070, appProtocol: kubernetes.io/h2c}
    - {name: admin, port: 7071}
{{- end }}
