{{- define "slotwise.name" -}}
{{- ternary .Release.Name (printf "%s-slotwise" .Release.Name) (contains "slotwise" .Release.Name) | trunc 54 | trimSuffix "-" }}-operator
{{- end }}

{{/* Cluster-wide objects carry the namespace, so that releases of one name do not collide. */}}
{{- define "slotwise.globalName" -}}
{{ include "slotwise.name" . }}-{{ .Release.Namespace }}
{{- end }}

{{- define "slotwise.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "slotwise.selector" -}}
app.kubernetes.io/name: slotwise-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "slotwise.labels" -}}
{{ include "slotwise.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "slotwise.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "slotwise.name" . }}
    namespace: {{ .Release.Namespace }}
{{- end }}

{{/* What the operator needs in each namespace that it manages. It cannot list Secrets or exec. */}}
{{- define "slotwise.rules" -}}
rules:
  - apiGroups: [slotwise.dev]
    resources: [redisclusters]
    verbs: [list, watch]
  - apiGroups: [slotwise.dev]
    resources: [redisclusters/status]
    verbs: [patch]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [batch]
    resources: [cronjobs]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [services, configmaps]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [""]
    resources: [pods, persistentvolumeclaims]
    verbs: [list, watch, patch, delete]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, update]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
{{- end }}
