{{- if .Values.prometheusRule.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "slotwise.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- merge (include "slotwise.labels" . | fromYaml) .Values.prometheusRule.labels | toYaml | nindent 4 }}
spec: {{- .Files.Get "rules/alerts.yaml" | required "the chart lacks rules/alerts.yaml" | nindent 2 }}
{{- end }}
