{{- /* Templates, so that Helm upgrades them. Kept, so that an uninstall deletes no slice. */}}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- $_ := set $crd.metadata "labels" (include "ema.labels" (list $ "api") | fromYaml) }}
---
{{ toYaml $crd }}
{{- end }}
