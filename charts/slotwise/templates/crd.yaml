{{- /*
A template, because Helm never upgrades what is in a chart's crds/ folder.
Kept on uninstall, because deleting a CRD deletes every cluster.
*/}}
{{- if .Values.crds.install }}
{{- $crd := .Files.Get "files/redisclusters.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- $_ := set $crd.metadata "labels" (include "slotwise.labels" . | fromYaml) }}
{{ toYaml $crd }}
{{- end }}
