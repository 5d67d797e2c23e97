apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "chainfit.settingsName" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {app.kubernetes.io/name: chainfit}
data:
  settings.yaml: {{ include "chainfit.settings" . | toJson }}
